package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"tallygate/agent"
	"tallygate/agent/config"
)

// agentFlags are the flags of the commands that act as the agent.
type agentFlags struct {
	logFlags
	file string
}

func (f *agentFlags) register(cmd *cobra.Command) {
	f.logFlags.register(cmd)
	registerConfigFlag(cmd, &f.file)
}

func registerConfigFlag(cmd *cobra.Command, file *string) {
	cmd.Flags().StringVarP(file, "config", "c", config.DefaultFile, "the configuration `FILE`")
}

func (f *agentFlags) options(cmd *cobra.Command, load func(path string) (*config.Revision, error)) (agent.Options, error) {
	log, err := f.logger(cmd)
	if err != nil {
		return agent.Options{}, err
	}
	loaded, err := load(f.file)
	if err != nil {
		return agent.Options{}, usageError{err}
	}
	return agent.Options{Revision: loaded, Version: version, Log: log}, nil
}

func newRunCommand() *cobra.Command {
	var flags agentFlags
	var once bool
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the agent",
		Long:  "Run the agent. SIGHUP reloads the configuration. SIGTERM or SIGINT flushes the flows to the spool and stops it.",
		Args:  cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			ctx, stop := untilSignal(cmd)
			defer stop()
			signal.Ignore(syscall.SIGPIPE) // losing the log must not stop billing
			hangups := make(chan os.Signal, 1)
			signal.Notify(hangups, syscall.SIGHUP)
			options, err := flags.options(cmd, config.LoadInForce)
			if err != nil {
				return err
			}
			options.Cancel = ctx.Done()
			started, err := agent.Start(options)
			if errors.Is(err, context.Canceled) && ctx.Err() != nil && !once {
				options.Log.Info("stopped while starting")
				return nil
			}
			if err != nil {
				return err
			}
			if once {
				return started.RunOnce(ctx)
			}
			go func() {
				for range hangups {
					_, _ = started.Reload("SIGHUP") // the log has the outcome
				}
			}()
			return started.Run(ctx)
		}),
	}
	flags.register(cmd)
	cmd.Flags().BoolVar(&once, "once", false, "exit when the capture files are read and every record is acknowledged")
	return cmd
}

func newDetachCommand() *cobra.Command {
	var flags agentFlags
	cmd := &cobra.Command{
		Use:   "detach",
		Short: "Remove all that a stopped agent left in the kernel",
		Long:  "Remove all that a stopped agent left in the kernel. Traffic counted since it stopped goes to the spool first.",
		Args:  cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			options, err := flags.options(cmd, config.LoadInForce)
			if err != nil {
				return err
			}
			return agent.Detach(options)
		}),
	}
	flags.register(cmd)
	return cmd
}
