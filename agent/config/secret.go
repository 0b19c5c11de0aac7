package config

import (
	"bytes"
	"errors"
	"fmt"
)

// Secret is the content of a file, which no way of printing shows: behind a function, not even
// reflection reaches it. The zero value is no secret.
type Secret struct{ reveal func() []byte }

// Bytes returns the secret itself.
func (s Secret) Bytes() []byte {
	if s.reveal == nil {
		return nil
	}
	return s.reveal()
}

func (Secret) String() string { return "(hidden)" }

// MarshalText implements encoding.TextMarshaler, for JSON and the log.
func (s Secret) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// loadSecret reads the file that a key names, if it names one.
func loadSecret(at place, path Path, maxLength int) Secret {
	if path == "" {
		return Secret{}
	}
	content, err := readSecret(string(path), maxLength)
	at.report(err)
	return Secret{func() []byte { return content }}
}

func readSecret(path string, maxLength int) ([]byte, error) {
	const byteOrderMark, slack = "\xef\xbb\xbf", 16
	content, err := readAtMost(path, int64(maxLength)+slack)
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", path, errors.Unwrap(err))
	}
	content = bytes.TrimRight(bytes.TrimPrefix(content, []byte(byteOrderMark)), "\r\n")
	switch {
	case len(content) == 0:
		return nil, fmt.Errorf("%s is empty", path)
	case len(content) > maxLength:
		return nil, fmt.Errorf("%s holds more than %d octets", path, maxLength)
	case bytes.ContainsRune(content, '\n'):
		return nil, fmt.Errorf("%s has several lines: it must hold the secret alone", path)
	}
	return content, nil
}
