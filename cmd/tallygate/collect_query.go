package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"

	"tallygate/exporter/crane/server"
)

type agentSessionJSON struct {
	ID          uint8  `json:"id"`
	Name        string `json:"name"`
	Description string `json:"description"`
}

func printAgentSessions(ctx context.Context, out io.Writer, peer *server.Peer, asJSON bool) error {
	answer, err := peer.Sessions(ctx)
	if err != nil {
		return err
	}
	if asJSON {
		sessions := []agentSessionJSON{}
		for _, session := range answer.Sessions {
			sessions = append(sessions, agentSessionJSON(session))
		}
		return json.NewEncoder(out).Encode(struct {
			Vendor   string             `json:"vendor"`
			Sessions []agentSessionJSON `json:"sessions"`
		}{answer.Vendor, sessions})
	}
	table := newTable(out)
	fmt.Fprintf(table, "Vendor: %s\n\nID\tNAME\tDESCRIPTION\n", printable(answer.Vendor))
	for _, session := range answer.Sessions {
		fmt.Fprintf(table, "%d\t%s\t%s\n", session.ID, printable(session.Name), printable(session.Description))
	}
	return table.Flush()
}

type agentTemplateJSON struct {
	ID          uint16         `json:"id"`
	Name        string         `json:"name"`
	Description string         `json:"description"`
	Status      bool           `json:"status"`
	Keys        []agentKeyJSON `json:"keys"`
}

type agentKeyJSON struct {
	ID      uint32 `json:"id"`
	Name    string `json:"name"`
	Type    string `json:"type"`
	Enabled bool   `json:"enabled"`
	Label   string `json:"label"`
	Help    string `json:"help"`
}

func printAgentTemplates(ctx context.Context, out io.Writer, peer *server.Peer, asJSON bool) error {
	templates, err := peer.Templates(ctx)
	if err != nil {
		return err
	}
	if asJSON {
		return json.NewEncoder(out).Encode(struct {
			Templates []agentTemplateJSON `json:"templates"`
		}{agentTemplatesJSON(templates)})
	}
	table := newTable(out)
	for i, template := range templates {
		if i > 0 {
			fmt.Fprintln(table)
		}
		fmt.Fprintf(table, "%s (template %d)  %s\n", template.Name, template.ID, printable(template.Description))
		fmt.Fprintln(table, "  ID\tKEY\tTYPE\tSTATE\tHELP")
		for _, key := range template.Keys {
			state := "enabled"
			if key.Disabled {
				state = "disabled"
			}
			fmt.Fprintf(table, "  %d\t%s\t%v\t%s\t%s\n", key.ID, printable(key.Name), key.Type, state, printable(key.Help))
		}
	}
	return table.Flush()
}

func agentTemplatesJSON(templates []server.Template) []agentTemplateJSON {
	all := []agentTemplateJSON{}
	for _, template := range templates {
		keys := []agentKeyJSON{}
		for _, key := range template.Keys {
			keys = append(keys, agentKeyJSON{key.ID, key.Name, key.Type.String(), !key.Disabled, key.Label, key.Help})
		}
		all = append(all, agentTemplateJSON{template.ID, template.Name, template.Description, template.Status, keys})
	}
	return all
}

func printAgentStatus(ctx context.Context, out io.Writer, peer *server.Peer, asJSON bool) error {
	object, err := peer.Status(ctx)
	if err != nil {
		return err
	}
	if asJSON {
		_, err := fmt.Fprintf(out, "%s\n", object)
		return err
	}
	// The object is flat, so between its braces names and values alternate, in the template's order.
	tokens := json.NewDecoder(bytes.NewReader(object))
	tokens.UseNumber()
	_, err = tokens.Token()
	table := newTable(out)
	for column := 0; err == nil && tokens.More(); column++ {
		var token json.Token
		token, err = tokens.Token()
		fmt.Fprintf(table, "%s%c", printable(fmt.Sprint(token)), "\t\n"[column%2])
	}
	if err != nil {
		return err
	}
	return table.Flush()
}
