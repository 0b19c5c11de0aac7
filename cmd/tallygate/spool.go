package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"tallygate/agent/config"
	"tallygate/spool"
	"tallygate/spool/record"
)

func newSpoolCommand() *cobra.Command {
	cmd := newGroup("spool", "Back up, restore, check, export or repair the spool")
	cmd.AddCommand(
		newSpoolAction("check", "Read the whole spool and report any damage", checkSpool),
		newSpoolAction("export", "Print the undelivered records that can be read, as JSON Lines", exportSpool),
		newSpoolAction("repair", "Rebuild a damaged spool from what can be read, and keep the damaged file", repairSpool),
		newSpoolBackupCommand(), newSpoolRestoreCommand(),
	)
	return cmd
}

func newSpoolAction(name, short string, work func(cmd *cobra.Command, dir string, asJSON bool) error) *cobra.Command {
	var file string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   name + " [STATE_DIR]",
		Short: short,
		Long:  short + ".\nThe spool is the one in STATE_DIR, or else the one that the configuration names.",
		Args:  cobra.MaximumNArgs(1),
		RunE: action(func(cmd *cobra.Command, args []string) error {
			dir, err := stateDir(file, args)
			if err != nil {
				return usageError{err}
			}
			return work(cmd, dir, asJSON)
		}),
	}
	registerConfigFlag(cmd, &file)
	registerJSONFlag(cmd, &asJSON)
	return cmd
}

func stateDir(file string, args []string) (string, error) {
	if len(args) == 0 {
		loaded, err := config.LoadFile(file)
		if err != nil {
			return "", err
		}
		return string(loaded.StateDir), nil
	}
	if info, err := os.Stat(args[0]); err == nil && !info.IsDir() {
		return "", fmt.Errorf("%s is a file: name the folder that holds spool.db, such as %s", args[0], filepath.Dir(args[0]))
	}
	return args[0], nil
}

func checkSpool(cmd *cobra.Command, dir string, asJSON bool) error {
	report, err := spool.Inspect(dir, nil)
	if err != nil {
		return err
	}
	return errors.Join(printSpoolReport(cmd.OutOrStdout(), &report, asJSON), spoolVerdict(&report))
}

func exportSpool(cmd *cobra.Command, dir string, _ bool) error {
	out := bufio.NewWriterSize(cmd.OutOrStdout(), 64<<10)
	report, err := spool.Inspect(dir, func(r record.Record) error {
		if r.Template.Template() == nil {
			return fmt.Errorf("record %d has the template %d, which only a later release knows", r.ID, r.Template)
		}
		_, err := out.Write(r.AppendJSON(out.AvailableBuffer()))
		return err
	})
	if err := errors.Join(err, out.Flush()); err != nil || len(report.Problems) == 0 {
		return err
	}
	return errors.Join(printSpoolReport(cmd.ErrOrStderr(), &report, false), spoolVerdict(&report))
}

func repairSpool(cmd *cobra.Command, dir string, asJSON bool) error {
	report, kept, err := spool.Repair(dir)
	if err != nil {
		return err
	}
	if kept == "" {
		fmt.Fprintln(cmd.ErrOrStderr(), "The spool is sound, and was left as it is.")
	} else {
		fmt.Fprintln(cmd.ErrOrStderr(), "The spool is rebuilt. The damaged file is kept as", kept)
		fmt.Fprintln(cmd.ErrOrStderr(), "If the damage took a capture file's progress, that file would be billed again: "+
			"take those that are already read out of collectors.capture.files.")
	}
	return printSpoolReport(cmd.OutOrStdout(), &report, asJSON)
}

func spoolVerdict(report *spool.Report) error {
	if len(report.Problems) == 0 {
		return nil
	}
	return fmt.Errorf("spool %s is damaged: 'tallygate spool export' prints what can be read, and 'tallygate spool repair' rebuilds it", report.Path)
}

func printSpoolReport(out io.Writer, report *spool.Report, asJSON bool) error {
	if asJSON {
		return printJSON(out, report)
	}
	table := newTable(out)
	fmt.Fprintf(table, "Spool\t%s\n", report.Path)
	fmt.Fprintf(table, "Undelivered\t%s with %s\n", countOf(report.Records, "record"), countOf(report.Octets, "octet"))
	fmt.Fprintf(table, "State entries\t%d\n", report.StateEntries)
	for _, consumer := range report.Consumers {
		fmt.Fprintf(table, "Consumer\t%s, %s behind\n", printable(consumer.Name), countOf(consumer.Pending, "record"))
	}
	if len(report.Problems) == 0 {
		fmt.Fprintln(table, "Condition\tsound")
	} else {
		fmt.Fprintf(table, "Known to be lost\t%s\n", countOf(report.LostRecords, "record"))
	}
	for _, problem := range report.Problems {
		fmt.Fprintf(table, "Problem\t%s\n", printable(problem))
	}
	return table.Flush()
}
