package main

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/goreleaser/nfpm/v2/files"
)

// contents collects a package's files. It keeps its errors for the end.
type contents struct {
	list    files.Contents
	date    time.Time
	scratch string // the packagers read everything from disk, so what is generated goes here
	err     error
}

func (c *contents) add(kind, source, destination string, mode fs.FileMode) {
	c.list = append(c.list, &files.Content{
		Type: kind, Source: source, Destination: destination,
		FileInfo: &files.ContentFileInfo{Owner: "root", Group: "root", Mode: mode, MTime: c.date},
	})
}

func (c *contents) read(path string) []byte {
	data, err := os.ReadFile(path)
	c.err = errors.Join(c.err, err)
	return data
}

// generate returns the path of a new file.
func (c *contents) generate(name string, data []byte) string {
	path := filepath.Join(c.scratch, name)
	c.err = errors.Join(c.err, os.WriteFile(path, data, 0o600))
	return path
}

func (c *contents) addCompressed(data []byte, destination string) {
	var packed bytes.Buffer
	writer, _ := gzip.NewWriterLevel(&packed, gzip.BestCompression) // the level is valid
	_, err := writer.Write(data)
	c.err = errors.Join(c.err, err, writer.Close())
	c.add(files.TypeFile, c.generate(filepath.Base(destination), packed.Bytes()), destination+".gz", 0o644)
}

// addRelease adds what both formats hold. moves renames files that a distribution wants elsewhere.
func (c *contents) addRelease(r release, moves *strings.Replacer) {
	c.add(files.TypeDir, "", filepath.Dir(configPath), 0o755)
	c.add(files.TypeConfigNoReplace, r.source("configs/starter.yaml"), configPath, 0o644)
	c.add(files.TypeConfigNoReplace, r.source("packaging/hooks/tallygate-hooks.default"), "/etc/default/tallygate-hooks", 0o644)
	c.add(files.TypeFile, r.binary, binaryPath, 0o755)
	err := fs.WalkDir(os.DirFS(r.tree), "usr", func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return c.addInstalled(filepath.Join(r.tree, path), moves.Replace("/"+path), entry)
	})
	c.err = errors.Join(c.err, err)
}

func (c *contents) addInstalled(source, destination string, entry fs.DirEntry) error {
	info, err := entry.Info()
	switch {
	case err != nil:
		return err
	case destination == binaryPath: // the tree's is the build machine's
	case entry.IsDir():
		if strings.Contains(destination, name) { // the others are the system's
			c.add(files.TypeDir, "", destination, 0o755)
		}
	case entry.Type() == fs.ModeSymlink:
		target, err := os.Readlink(source)
		c.add(files.TypeSymlink, target, destination, 0o777)
		return err
	case strings.HasPrefix(destination, "/usr/share/man/"):
		c.addCompressed(c.read(source), destination)
	default:
		c.add(files.TypeFile, source, destination, info.Mode().Perm())
	}
	return nil
}
