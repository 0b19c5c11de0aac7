package diameter

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

// One peer's requests that handlers may hold. More are answered with 3004.
const (
	maxUnanswered     = 1 << 14
	maxUnansweredSize = 32 << 20
)

// Incoming is a request for a handler. It has an origin, and its top level is well formed.
type Incoming struct {
	*Message
	// Peer is the name of the peer that brought it.
	Peer string

	node *Node
	from *peer
	conn *conn
	seen *seenRequest
	held int // its size, while the handler has it
	// command is nil if the request is for none that we serve.
	command *Command
}

// Answer sends the answer: Session-Id, the result and our origin, then the AVPs, then the
// request's Proxy-Info. It never blocks. Only the first of Answer, Fail and Drop counts.
func (in *Incoming) Answer(result Result, avps ...AVP) { in.end(in.answerThatFits(result, avps)) }

func (in *Incoming) answerThatFits(result Result, avps AVPs) *Message {
	answer := in.answerInGrammar(result, avps)
	if answer.size() > MaxMessageSize {
		answer = in.answerInGrammar(UnableToComply, AVPs{ErrorMessage.New("the answer is too large")})
	}
	return answer
}

// answerInGrammar completes an answer. Only one with the E bit is free of its command's grammar
// (RFC 6733, section 7.2), and a strict peer drops any other that departs from it.
func (in *Incoming) answerInGrammar(result Result, avps AVPs) *Message {
	if in.command == nil || result.IsProtocolError() {
		return in.node.answer(in.Message, result, avps...)
	}
	var lacking AVPs
	if in.command.Required != nil {
		given := func(required AVP) bool {
			return slices.ContainsFunc(avps, func(avp AVP) bool { return avp.Key == required.Key })
		}
		lacking = slices.DeleteFunc(slices.Clone(in.command.Required(in.AVPs)), given)
	}
	answer := in.node.answer(in.Message, result, slices.Concat(lacking, avps)...)
	if !SessionID.Has(answer.AVPs) { // the request has none that can be read, so this one names no session
		answer.AVPs = slices.Insert(answer.AVPs, 0, SessionID.New(in.node.host+";0;0"))
	}
	return answer
}

// Fail answers with an *Error's result, text and Failed-AVP, or with 5012 for any other error.
func (in *Incoming) Fail(err error, avps ...AVP) {
	result, explanation := in.explain(err)
	in.Answer(result, slices.Concat(avps, explanation)...)
}

func (in *Incoming) explain(fault error) (Result, AVPs) {
	result, explanation := explain(fault)
	if in.command != nil && in.command.PlainFailures && !result.IsProtocolError() {
		return UnableToComply, AVPs{ErrorMessage.New(ErrorMessage.Or(explanation, ""))}
	}
	return result, explanation
}

// Drop leaves the request unanswered. A repetition of it reaches the handler again.
func (in *Incoming) Drop() { in.end(nil) }

func (in *Incoming) end(answer *Message) {
	n := in.node
	n.mu.Lock()
	defer n.mu.Unlock()
	if in.held == 0 {
		return
	}
	in.from.unanswered--
	in.from.unansweredSize -= in.held
	in.held = 0
	if answer != nil {
		in.send(answer)
	}
	for _, repetition := range n.seen.settle(in.seen, answer) {
		repetition.send(answerAgain(answer, repetition.Message))
	}
}

func (in *Incoming) send(answer *Message) {
	in.conn.send(answer)
	in.from.counters.AnswersSent++
}

func (n *Node) receiveRequest(p *peer, request *Message, fault error) {
	if fault == nil {
		fault = checkRequest(request)
	}
	if fault == nil && n.serveBase(p, request) {
		return
	}
	p.counters.RequestsReceived++
	in := &Incoming{Message: request, Peer: p.name, node: n, from: p, conn: p.conn}
	application, command, unserved := p.commandFor(request)
	in.command = command
	fault = cmp.Or(fault, n.checkDestination(request), unserved)
	if fault == nil {
		fault = n.dispatch(p, application, in)
	}
	if fault != nil {
		p.counters.RequestsRefused++
		n.noisy.Warn("refused a Diameter request", "peer", p.name, "command", request.Command, "error", fault)
		in.send(in.answerThatFits(in.explain(fault)))
	}
}

func checkRequest(request *Message) error {
	if request.Is(FlagError) {
		return &Error{Result: InvalidHeaderBits, Text: "a request has the E bit"}
	}
	_, _, err := origin(request)
	return err
}

// serveBase answers the requests that concern the connection, and reports whether this was one.
func (n *Node) serveBase(p *peer, request *Message) bool {
	switch request.Command {
	case commandCapabilities:
		p.conn.send(n.answer(request, Success, n.advertise(p, p.conn)...))
	case commandWatchdog:
		p.conn.send(n.answer(request, Success, OriginStateID.New(n.StateID())))
	case commandDisconnect:
		why := disconnectCause.Or(request.AVPs, rebooting)
		p.conn.send(n.answer(request, Success))
		if p.state != StateClosing {
			p.problem = "the peer disconnected: " + why.String()
			p.dismissed(time.Now(), why)
			n.settle(p)
		}
	default:
		return false
	}
	return true
}

func (n *Node) checkDestination(request *Message) error {
	host := DestinationHost.Or(request.AVPs, "")
	if !strings.EqualFold(cmp.Or(host, n.host), n.host) {
		return &Error{Result: UnableToDeliver, Text: fmt.Sprintf("this is %s, not %q", n.host, clip(host))}
	}
	return nil
}

// dispatch hands a request to its handler, or says why not.
func (n *Node) dispatch(p *peer, application *Application, in *Incoming) error {
	err := in.command.checkUnderstood(in.AVPs)
	if err != nil {
		return err
	}
	if p.unanswered >= maxUnanswered || p.unansweredSize >= maxUnansweredSize {
		return &Error{Result: TooBusy, Text: "too many requests are in progress"}
	}
	seen, isNew := n.seen.note(in.Message, time.Now())
	if !isNew {
		p.counters.DuplicateRequests++
		seen.repeat(in)
		return nil
	}
	in.seen, in.held = seen, in.size()
	p.unanswered++
	p.unansweredSize += in.held
	n.mailbox(application.ID).post(func() { in.command.Handle(in) })
	return nil
}

// commandFor finds a request's handler. Some servers put application 0 in the header of a RAR or
// an ASR, so there Auth-Application-Id decides.
func (p *peer) commandFor(request *Message) (*Application, *Command, error) {
	id := cmp.Or(request.Application, AuthApplicationID.Or(request.AVPs, 0))
	application := p.application(id)
	if application == nil && id != 0 {
		return nil, nil, &Error{Result: ApplicationUnsupported, Text: fmt.Sprintf("application %d is not served to this peer", id)}
	}
	if application != nil {
		if i := slices.IndexFunc(application.Commands, func(c Command) bool { return c.Code == request.Command }); i >= 0 {
			return application, &application.Commands[i], nil
		}
	}
	return nil, nil, &Error{Result: CommandUnsupported, Text: fmt.Sprintf("command %d is not served", request.Command)}
}

func (c *Command) checkUnderstood(avps AVPs) error {
	for _, avp := range avps {
		if c.Understands != nil && avp.Mandatory && !slices.Contains(understoodEverywhere, avp.Key) && !slices.Contains(c.Understands, avp.Key) {
			return &Error{Result: AVPUnsupported, Text: fmt.Sprintf("AVP %d of vendor %d is not understood", avp.Code, avp.Vendor), Failed: AVPs{avp}}
		}
	}
	return nil
}
