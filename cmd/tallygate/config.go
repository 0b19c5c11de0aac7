package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"tallygate/agent"
	"tallygate/agent/api"
	"tallygate/agent/config"
)

func newReloadCommand() *cobra.Command {
	cmd := newChangeCommand("reload", "Have a running agent read its configuration and certificates again", plainRequest((*api.Client).Reload))
	cmd.Long = cmd.Short + ".\nA configuration that is refused changes nothing. SIGHUP does the same, and answers in the log."
	return cmd
}

func newConfigCommand() *cobra.Command {
	cmd := newGroup("config", "Show or replace a running agent's configuration, through the API")
	cmd.AddCommand(
		newConfigShowCommand(),
		newConfigApplyCommand(),
		newChangeCommand("confirm", "Keep the configuration that waits to be confirmed", plainRequest((*api.Client).ConfirmConfiguration)),
		newChangeCommand("rollback", "Give up the configuration that waits to be confirmed", plainRequest((*api.Client).RollBackConfiguration)),
		newConfigResetCommand(),
	)
	return cmd
}

func newConfigShowCommand() *cobra.Command {
	return askingAgent(&cobra.Command{
		Use:   "show",
		Short: "Print the configuration in force, as JSON",
		Args:  cobra.NoArgs,
	}, plainRequest((*api.Client).Configuration), func(cmd *cobra.Command, document *json.RawMessage) error {
		return printJSON(cmd.OutOrStdout(), document)
	})
}

func newConfigApplyCommand() *cobra.Command {
	var (
		etag          string
		confirmWithin time.Duration
		dryRun        bool
	)
	apply := func(cmd *cobra.Command, client *api.Client, args []string) (api.Change, error) {
		document, err := readDocument(cmd, args[0])
		switch {
		case err != nil:
			return api.Change{}, usageError{err}
		case dryRun:
			return client.ValidateConfiguration(cmd.Context(), document)
		default:
			return client.ReplaceConfiguration(cmd.Context(), etag, document, confirmWithin)
		}
	}
	cmd := newChangeCommand("apply FILE", "Put a configuration in force instead of the agent's own file (- is standard input)", apply)
	cmd.Args = cobra.ExactArgs(1)
	cmd.Flags().StringVar(&etag, "if-match", api.AnyETag, "only if the configuration in force has this `ETAG`")
	cmd.Flags().DurationVar(&confirmWithin, "confirm-within", 0, "roll back unless 'config confirm' follows within this `TIME`")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "only say what would change")
	return cmd
}

func readDocument(cmd *cobra.Command, path string) ([]byte, error) {
	input := cmd.InOrStdin()
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		input = file
	}
	document, err := io.ReadAll(io.LimitReader(input, int64(config.MaxSize)+1))
	if len(document) > int(config.MaxSize) {
		return nil, fmt.Errorf("%s is larger than %v", path, config.MaxSize)
	}
	return document, err
}

func newConfigResetCommand() *cobra.Command {
	var flags agentFlags
	cmd := newChangeCommand("reset", "Drop the configuration that was set through the API, and go back to the file", plainRequest((*api.Client).ResetConfiguration))
	cmd.Long = cmd.Short + ".\nFor an agent that is stopped, name its file with -c."
	flags.register(cmd)
	online := cmd.RunE
	offline := action(func(cmd *cobra.Command, _ []string) error {
		options, err := flags.options(cmd, config.LoadFile)
		if err != nil {
			return err
		}
		if err := agent.ForgetStored(options); err != nil {
			return fmt.Errorf("%w; for a running agent, leave out -c", err)
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), "The next start will use", options.Revision.File)
		return err
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if cmd.Flags().Changed("config") {
			return offline(cmd, args)
		}
		return online(cmd, args)
	}
	return cmd
}

func newChangeCommand(use, short string, ask request[api.Change]) *cobra.Command {
	explained := func(cmd *cobra.Command, client *api.Client, args []string) (api.Change, error) {
		outcome, err := ask(cmd, client, args)
		return outcome, explainRefusal(cmd, err)
	}
	return askingAgent(&cobra.Command{Use: use, Short: short, Args: cobra.NoArgs}, explained, printChange)
}

func explainRefusal(cmd *cobra.Command, err error) error {
	refusal, refused := errors.AsType[*api.Refusal](err)
	if !refused {
		return err
	}
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
		err = errors.Join(err, printJSON(cmd.OutOrStdout(), refusal))
	}
	if refusal.Status == http.StatusUnprocessableEntity || refusal.Status == http.StatusBadRequest {
		return usageError{fmt.Errorf("the configuration is refused, and nothing has changed:\n%w", err)}
	}
	return err
}

func printChange(cmd *cobra.Command, outcome *api.Change) error {
	for _, warning := range outcome.Warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning:", printable(warning))
	}
	fmt.Fprintln(cmd.OutOrStdout(), "Changes:", cmp.Or(strings.Join(outcome.Changed, ", "), "none"))
	printConfiguration(cmd.OutOrStdout(), &outcome.Configuration)
	return nil
}

func printConfiguration(w io.Writer, c *api.ConfigurationStatus) {
	if c.Author == nil {
		fmt.Fprintln(w, "Configuration from the file", printable(c.File))
		return
	}
	fmt.Fprintf(w, "Configuration from the API, sent %s by %s; %s is not in force\n",
		c.Author.At.Format(time.DateTime), printable(c.Author.By), printable(c.File))
	if !c.ConfirmBy.IsZero() {
		fmt.Fprintf(w, "UNCONFIRMED: it is rolled back at %s, unless you run 'tallygate config confirm'\n", c.ConfirmBy.Format(time.DateTime))
	}
}
