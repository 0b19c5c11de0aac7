package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"tallygate/agent/config"
	"tallygate/agent/doctor"
	"tallygate/platform/host"
)

// diagnosis is what doctor prints.
type diagnosis struct {
	OK       bool           `json:"ok"`
	Config   string         `json:"config,omitempty"`
	Findings []host.Finding `json:"findings"`
}

func newDoctorCommand() *cobra.Command {
	var (
		file   string
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check this host, and say how to mend it",
		Long: "Check that this host can do what the configuration asks, and print the command that mends each finding.\n" +
			"With no configuration file it checks for every feature. It exits with 1 only if something needed is broken.",
		Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			d, err := diagnose(cmd.Context(), file, cmd.Flags().Changed("config"))
			if err != nil {
				return err
			}
			if asJSON {
				err = printJSON(cmd.OutOrStdout(), d)
			} else {
				_, err = io.WriteString(cmd.OutOrStdout(), d.text())
			}
			if err == nil && !d.OK {
				return errors.New("this host cannot run the configuration until its errors are mended")
			}
			return err
		}),
	}
	registerConfigFlag(cmd, &file)
	registerJSONFlag(cmd, &asJSON)
	return cmd
}

func diagnose(ctx context.Context, file string, named bool) (diagnosis, error) {
	loaded, err := config.LoadInForce(file)
	survey := !named && errors.Is(err, fs.ErrNotExist)
	if survey {
		loaded.Config = config.Default()
	} else if err != nil {
		return diagnosis{}, usageError{err}
	}
	plan := doctor.PlanOf(loaded.Config)
	plan.Survey = survey
	findings := doctor.Examine(plan, file)
	findings = append(findings, doctor.AskAgent(ctx, loaded.Config)...)
	if survey {
		file = ""
	} else if loaded.Author != nil {
		file = loaded.StoredPath() + " (set through the API)"
	}
	broken := slices.ContainsFunc(findings, func(f host.Finding) bool { return f.Level == host.Broken })
	return diagnosis{OK: !broken, Config: file, Findings: findings}, nil
}

func (d diagnosis) text() string {
	var text strings.Builder
	levels := make(map[host.Level]int)
	for _, f := range d.Findings {
		levels[f.Level]++
		fmt.Fprintf(&text, "%-8s %-20s %s\n", f.Level, f.Check, printable(f.Detail))
		if f.Mend != "" {
			fmt.Fprintf(&text, "%-8s run: %s\n", "", printable(f.Mend))
		}
	}
	subject := printable(d.Config)
	if subject == "" {
		subject = "every feature, as there is no " + config.DefaultFile
	}
	fmt.Fprintf(&text, "\nChecked for %s. Errors: %d. Warnings: %d.\n", subject, levels[host.Broken], levels[host.Warning])
	return text.String()
}
