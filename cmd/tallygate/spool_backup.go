package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"tallygate/agent/api"
	"tallygate/agent/backup"
	"tallygate/agent/config"
	"tallygate/platform/folder"
)

// savedBackup is what `spool backup --json` prints.
type savedBackup struct {
	Path  string   `json:"path"`
	Size  int64    `json:"size"`
	Files []string `json:"files"`
}

func newSpoolBackupCommand() *cobra.Command {
	var file, socket string
	var asJSON bool
	const short = "Copy all of state_dir into one file, while the agent runs"
	cmd := &cobra.Command{
		Use:   "backup FILE [STATE_DIR]",
		Short: short,
		Long:  short + ".\nThe agent is the one at --socket, or else the one of the configuration, which may also be stopped.\nSTATE_DIR names the folder of a stopped one.",
		Args:  cobra.RangeArgs(1, 2),
		RunE: action(func(cmd *cobra.Command, args []string) error {
			write, err := backupSource(cmd, file, socket, args[1:])
			if err != nil {
				return usageError{err}
			}
			ctx, cancel := untilSignal(cmd)
			defer cancel()
			saved, err := saveBackup(args[0], func(to io.Writer) error { return write(ctx, to) })
			if err != nil {
				return fmt.Errorf("no backup was made, and %s is as it was: %w", args[0], err)
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), saved)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "%s has %s, in %s.\n", saved.Path, countOf(uint64(len(saved.Files)), "file"), countOf(uint64(saved.Size), "byte"))
			return nil
		}),
	}
	registerConfigFlag(cmd, &file)
	registerSocketFlag(cmd, &socket)
	registerJSONFlag(cmd, &asJSON)
	return cmd
}

// backupSource needs no configuration for an agent that answers on its socket.
func backupSource(cmd *cobra.Command, file, socket string, folders []string) (func(context.Context, io.Writer) error, error) {
	if len(folders) > 0 {
		dir, err := stateDir(file, folders)
		return func(_ context.Context, to io.Writer) error { return backup.WriteStopped(to, dir) }, err
	}
	namesFile := cmd.Flags().Changed("config")
	if cmd.Flags().Changed("socket") && !namesFile {
		return api.NewClient(socket).Backup, nil
	}
	loaded, err := config.LoadFile(file)
	if err != nil && !namesFile {
		return api.NewClient(socket).Backup, nil
	}
	if err != nil {
		return nil, err
	}
	if !cmd.Flags().Changed("socket") {
		socket = cmp.Or(string(loaded.Control.Socket), socket)
	}
	return func(ctx context.Context, to io.Writer) error {
		err := api.NewClient(socket).Backup(ctx, to)
		if errors.Is(err, api.ErrNoAgent) {
			return backup.WriteStopped(to, string(loaded.StateDir))
		}
		return err
	}, nil
}

// saveBackup replaces an earlier backup only with one that it has read back whole.
func saveBackup(path string, write func(io.Writer) error) (savedBackup, error) {
	saved := savedBackup{Path: path}
	err := backup.MayReplace(path)
	if err != nil {
		return saved, err
	}
	draft, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*.new")
	if err != nil {
		return saved, err
	}
	defer draft.Close()
	defer func() { _ = os.Remove(draft.Name()) }() // it is still there only after a failure
	err = write(draft)
	if err != nil {
		return saved, err
	}
	saved.Size, err = draft.Seek(0, io.SeekCurrent)
	if err == nil {
		saved.Files, err = backup.Verify(io.NewSectionReader(draft, 0, saved.Size))
	}
	err = errors.Join(err, draft.Sync())
	if err != nil {
		return saved, err
	}
	return saved, errors.Join(os.Rename(draft.Name(), path), folder.Sync(filepath.Dir(path)))
}

func newSpoolRestoreCommand() *cobra.Command {
	var file string
	var asJSON bool
	const short = "Put a backup into a stopped agent's state_dir"
	cmd := &cobra.Command{
		Use:   "restore FILE [STATE_DIR]",
		Short: short,
		Long:  short + ".\nThe folder is STATE_DIR, or else the one that the configuration names. The files that it replaces are kept.",
		Args:  cobra.RangeArgs(1, 2),
		RunE: action(func(cmd *cobra.Command, args []string) error {
			dir, err := stateDir(file, args[1:])
			if err != nil {
				return usageError{err}
			}
			return restoreBackup(cmd, args[0], dir, asJSON)
		}),
	}
	registerConfigFlag(cmd, &file)
	registerJSONFlag(cmd, &asJSON)
	return cmd
}

func restoreBackup(cmd *cobra.Command, path, dir string, asJSON bool) error {
	from, err := os.Open(path)
	if err != nil {
		return err
	}
	defer from.Close()
	restored, err := backup.Restore(from, dir)
	if err != nil {
		return fmt.Errorf("%s is not restored: %w", path, err)
	}
	fmt.Fprintln(cmd.ErrOrStderr(), "The state is restored. The next start gives new records a new identity, and closes the stored credit sessions.")
	if restored.Replaced != "" {
		fmt.Fprintf(cmd.ErrOrStderr(), "What it replaced is kept: 'tallygate spool export %s' prints any records that were undelivered there.\n", restored.Replaced)
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), restored)
	}
	return printSpoolReport(cmd.OutOrStdout(), &restored.Report, false)
}
