package server

import (
	"errors"
	"fmt"
	"slices"

	"tallygate/exporter/crane/wire"
)

// maxHistory is how many template sets are kept for DATA with an older configuration ID (section 2.4).
const maxHistory = 4

// errNoNamesYet ends a connection, but not the run: a wish may name a key that the agent is only slow to name.
var errNoNamesYet = errors.New("the agent has not named its keys in time, so those to disable or enable cannot be found")

// offer is TMPL DATA, or FINAL TMPL DATA, which leaves no choice.
type offer struct {
	wire.TemplateData
	final bool
}

type templateSet struct {
	configID   uint8
	formatters map[uint16]*formatter
}

func (s *session) askForNames() {
	s.requestID++
	s.asking = true
	s.send(wire.GetTemplates{RequestID: s.requestID})
}

func (s *session) stopAsking() error {
	s.asking = false
	return s.answerOffer()
}

// receiveOffer holds back its answer, and with it the records, until the keys have names.
func (s *session) receiveOffer(offered offer) error {
	if err := s.answerOffer(); err != nil {
		return err
	}
	s.held = &offered
	if s.names.cover(offered.Templates) {
		return s.answerOffer()
	}
	if !s.asking {
		s.askForNames()
	}
	return nil
}

// answerOffer answers the offer that is held, if any, as section 2.5 says.
func (s *session) answerOffer() error {
	offered := s.held
	if offered == nil {
		return nil
	}
	s.held = nil
	templates := s.names.apply(offered.Templates)
	named := s.names.cover(offered.Templates)
	choices := s.names.apply(s.names.withAbsent(offered.Templates))
	err := s.wishes.check(choices)
	if err != nil {
		if s.asking && !named {
			return errNoNamesYet
		}
		return err
	}
	if !named {
		s.log.Warn("the agent did not name all of its keys; they go by their IDs")
	}
	s.remember(offered.TemplateData, templates)
	changes := s.wishes.changes(choices)
	if len(changes) > 0 && !offered.final {
		s.send(wire.TemplateDataAck{ConfigID: offered.ConfigID, Changes: changes})
		return nil
	}
	for _, refused := range changes {
		s.log.Warn("the agent did not change keys as asked; its configuration or another server of the session decides otherwise", "template", refused.ID, "keys", keyNames(refused.Keys))
	}
	s.send(wire.FinalTemplateDataAck{ConfigID: offered.ConfigID})
	return nil
}

func keyNames(keys []wire.Key) (names []string) {
	for _, key := range keys {
		names = append(names, key.Name)
	}
	return names
}

func (s *session) remember(data wire.TemplateData, templates []Template) {
	set := templateSet{data.ConfigID, make(map[uint16]*formatter)}
	for _, template := range templates {
		set.formatters[template.ID] = newFormatter(template, wire.Encoding{Dialect: s.dialect, BigEndian: data.BigEndian})
	}
	s.history = slices.DeleteFunc(s.history, func(old templateSet) bool { return old.configID == set.configID })
	s.history = slices.Insert(s.history[:min(len(s.history), maxHistory-1)], 0, set)
}

func (s *session) formatter(configID uint8, templateID uint16) (*formatter, error) {
	if s.held != nil && s.held.ConfigID == configID { // the agent did not wait for our answer
		if err := s.answerOffer(); err != nil {
			return nil, err
		}
	}
	for _, set := range s.history {
		if set.configID != configID {
			continue
		}
		if format := set.formatters[templateID]; format != nil {
			return format, nil
		}
		return nil, fmt.Errorf("%w: DATA has template %d, which configuration %d lacks", errProtocol, templateID, configID)
	}
	return nil, fmt.Errorf("%w: DATA has configuration ID %d, whose templates are not known", errProtocol, configID)
}
