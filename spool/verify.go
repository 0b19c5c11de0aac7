package spool

import (
	"errors"
	"log/slog"

	"tallygate/spool/internal/boltfile"
)

// verify checks the file's structure and everything but the blocks before bbolt, which trusts it,
// gets to see it. Blocks are checked as they are read, so that a backlog does not slow the start.
// It mends a torn header page if all else is sound.
func verify(path string, log *slog.Logger) error {
	file, err := openRegular(path)
	if err != nil {
		return err
	}
	defer file.Close()
	var first, format error = nil, checkFormat(nil)
	note := func(err error) {
		if first == nil {
			first = err
		}
	}
	torn := walk(file, boltfile.Visitor{
		Skip:    blocksBucket,
		Problem: func(text string) { note(damaged("%s", text)) },
		Entry: func(entry boltfile.Entry) {
			value, err := checkEntry(entry)
			note(err)
			if err == nil && entry.Bucket == metaBucket && string(entry.Key) == formatKey {
				format = checkFormat(value)
			}
		},
	})
	// Another format would look like damage, so its error comes first.
	if format != nil && !errors.Is(format, ErrDamaged) {
		return format
	}
	note(format)
	if first != nil || torn == nil {
		return first
	}
	return torn.mend(path, log)
}

// checkEntry returns the value of an entry that was found in the file, if its bucket's decoder can take it.
func checkEntry(entry boltfile.Entry) ([]byte, error) {
	value, err := unseal(entry.Bucket, entry.Key, entry.Value)
	if err != nil {
		return nil, err
	}
	if entry.Bucket == cursorsBucket && len(value) < positionSize || entry.Bucket == heldBucket && !isHeldKey(entry.Key) {
		return nil, damaged("the entry %.64q in %q is malformed", entry.Key, entry.Bucket)
	}
	return value, nil
}
