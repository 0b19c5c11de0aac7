package api

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

const (
	backupMedia = "application/x-tar"
	// failureTrailer says why an answer that had begun well is not whole.
	failureTrailer = "Tallygate-Failure"
	// backupStall bounds how long a caller that has stopped reading can hold up the spool.
	backupStall = 5 * time.Second
)

func routeBackup(mux *http.ServeMux, write func(io.Writer) error) {
	mux.HandleFunc("POST /v1/backup", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", backupMedia)
		w.Header().Set("Trailer", failureTrailer)
		w.WriteHeader(http.StatusOK)
		err := write(steadyWriter{w})
		if err != nil {
			w.Header().Set(failureTrailer, err.Error())
		}
	})
}

// steadyWriter limits the time of each write, and not that of the whole answer.
type steadyWriter struct{ to http.ResponseWriter }

func (s steadyWriter) Write(part []byte) (int, error) {
	_ = http.NewResponseController(s.to).SetWriteDeadline(time.Now().Add(backupStall)) // it fails only if the caller has gone
	return s.to.Write(part)
}

// Unwrap lets a handler move the deadline.
func (a *answer) Unwrap() http.ResponseWriter { return a.ResponseWriter }

// Backup copies the agent's state folder, as package backup writes it.
func (c *Client) Backup(ctx context.Context, to io.Writer) error {
	sent, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://tallygate/v1/backup", nil)
	if err != nil {
		return err
	}
	conn, release, err := c.dial(ctx)
	if err != nil {
		return c.explain(err)
	}
	defer release()
	err = errors.Join(conn.SetDeadline(time.Now().Add(requestTimeout)), sent.Write(conn))
	if err != nil {
		return c.explain(err)
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), sent)
	if err != nil {
		return c.explain(err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("the agent answered %s; if it is an earlier release, restart it first", response.Status)
	}
	_ = conn.SetDeadline(time.Time{}) // a broken connection shows in the reads
	_, err = io.Copy(to, response.Body)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the agent broke off: it has stopped, or the file took no write for %v", backupStall)
	}
	failure := response.Trailer.Get(failureTrailer)
	if failure != "" {
		return errors.New(failure)
	}
	return err
}
