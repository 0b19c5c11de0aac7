// Package folder makes changes to a folder's names last.
package folder

import (
	"errors"
	"os"
)

// Sync returns once the files that were made, renamed or removed in a folder stay so after a power cut.
func Sync(dir string) error { return SyncWith(dir, (*os.File).Sync) }

// SyncWith is Sync for a caller that has its own way to sync a file.
func SyncWith(dir string, sync func(*os.File) error) error {
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(sync(folder), folder.Close())
}
