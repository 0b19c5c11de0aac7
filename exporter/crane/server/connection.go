package server

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"tallygate/exporter/crane/wire"
)

// farewellPatience is how long the agent has to answer STOP.
const farewellPatience = time.Second

var errCannotStore = errors.New("cannot store records, so they are not acknowledged")

// connection is the I/O around one session: a goroutine reads, and another syncs and acknowledges.
type connection struct {
	*link
	session *session
	intake  *intake
	output  *output
	stored  func(Counts)
}

// serve returns when the connection ends or the context does. By then all that was read is stored
// and acknowledged, if it can be.
func (c *connection) serve(ctx context.Context) error {
	defer c.conn.Close()
	reading, stopReading := context.WithCancel(ctx)
	interrupted := make(chan struct{})
	context.AfterFunc(reading, func() {
		_ = c.conn.SetReadDeadline(time.Now())
		close(interrupted)
	})
	storeResult := make(chan error)
	go func() {
		err := c.storeGroups()
		c.intake.close()
		stopReading()
		storeResult <- err
	}()
	readErr := c.read(reading)
	c.intake.close()
	storeErr := <-storeResult
	<-interrupted

	switch {
	case errors.Is(storeErr, errCannotStore):
		c.farewell(errorMessage("the server cannot store records"), wire.Stop{})
		return storeErr
	case errors.Is(readErr, errProtocol), errors.Is(readErr, wire.ErrMalformed):
		c.farewell(errorMessage(readErr.Error()), wire.Stop{})
		return readErr
	case readErr == nil && storeErr == nil, errors.Is(readErr, ErrUnknownName), errors.Is(readErr, errNoNamesYet):
		c.farewell(wire.Stop{})
		return readErr
	case readErr != nil:
		return c.explain(readErr, c.session.started())
	default:
		return c.explain(storeErr, true)
	}
}

// read feeds the session until something fails or, with no error, until the context ends.
func (c *connection) read(ctx context.Context) error {
	for {
		// If the agent has hung up, reading says so, after any ERROR that gives its reason.
		if err := c.send(c.session.outbox...); err != nil && !hungUp(err) {
			return err
		}
		c.session.outbox = nil
		var deadline time.Time
		if patience := c.session.patience(); patience > 0 {
			deadline = time.Now().Add(patience)
		}
		// In this order, so as not to undo the deadline by which the context interrupts.
		if err := c.conn.SetReadDeadline(deadline); err != nil || ctx.Err() != nil {
			return err
		}
		frame, err := c.reader.Next()
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, os.ErrDeadlineExceeded):
			err = c.session.timeout()
		case err == nil:
			err = c.intake.fill(func(into *group) error { return c.receiveBuffered(frame, into) })
		}
		if err != nil {
			return err
		}
	}
}

// receiveBuffered takes a message, and those behind it that need no waiting.
func (c *connection) receiveBuffered(frame wire.Frame, into *group) error {
	for {
		err := c.session.receive(frame, into)
		if err != nil || into.full() || !c.reader.Buffered() {
			return err
		}
		if frame, err = c.reader.Next(); err != nil {
			return err
		}
	}
}

// storeGroups is the only source of DATA ACK, and sends it only for what is on disk (section 2.1).
func (c *connection) storeGroups() error {
	for g := c.intake.exchange(new(group)); g != nil; g = c.intake.exchange(g) {
		counts, err := c.output.store(g)
		if err != nil {
			return fmt.Errorf("%w: %w", errCannotStore, err)
		}
		c.stored(counts)
		for _, r := range g.runs {
			if err := c.send(r.ack()); err != nil {
				return err
			}
		}
	}
	return nil
}

// farewell sends messages that end in STOP, and reads up to its answer: to close with DATA
// unread would reset the connection, and the agent might never see the last acknowledgement.
func (c *connection) farewell(messages ...wire.Message) {
	if c.send(messages...) != nil || c.conn.SetReadDeadline(time.Now().Add(farewellPatience)) != nil {
		return
	}
	for {
		if frame, err := c.reader.Next(); err != nil || frame.ID() == wire.IDStopAck {
			return
		}
	}
}
