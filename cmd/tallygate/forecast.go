package main

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"tallygate/agent/api"
	"tallygate/agent/forecast"
)

func newForecastCommand() *cobra.Command {
	return askingAgent(&cobra.Command{
		Use:   "forecast",
		Short: "Draw the predicted and the measured load against the capacity",
		Args:  cobra.NoArgs,
	}, plainRequest((*api.Client).Forecast), func(cmd *cobra.Command, report *forecast.Report) error {
		drawForecast(cmd.OutOrStdout(), report, canvasOf(cmd.OutOrStdout()))
		return nil
	})
}

func drawForecast(w io.Writer, report *forecast.Report, on canvas) {
	fmt.Fprintf(w, "%s\n\n", outlook(&report.Status, report.Now))
	newLoadChart(report, on).draw(w)
	fmt.Fprintln(w)
	printForecastTotals(w, &report.Status, report.Now)
}

// printForecast is the part of status.
func printForecast(w io.Writer, status *forecast.Status, now time.Time) {
	if status != nil {
		fmt.Fprintf(w, "\nForecast: %s\n", outlook(status, now))
		printForecastTotals(w, status, now)
	}
}

// outlook is the one line that an operator must read.
func outlook(s *forecast.Status, now time.Time) string {
	switch {
	case s.Capacity > 0 && s.Predicted > s.Capacity:
		return "OVER CAPACITY now"
	case s.Overloaded:
		return "Recovering from overload, which ends once the load stays within " + bitRate(float64(s.ResumeBelow))
	case !s.OverloadAt.IsZero():
		return "OVERLOAD expected " + moment(s.OverloadAt, now)
	case s.Sessions == 0:
		return "No session has a prediction"
	case s.Capacity == 0:
		return "No capacity is set (forecast.capacity)"
	}
	return "Within capacity for the next 24 hours, with " + bitRate(float64(s.Capacity-s.Peak)) + " to spare"
}

func printForecastTotals(w io.Writer, s *forecast.Status, now time.Time) {
	load := func(rate int64) string {
		if s.Capacity == 0 {
			return bitRate(float64(rate))
		}
		return fmt.Sprintf("%s (%.0f%%)", bitRate(float64(rate)), 100*float64(rate)/float64(s.Capacity))
	}
	line := func(name, format string, args ...any) {
		fmt.Fprintf(w, "%-11s%s\n", name, fmt.Sprintf(format, args...))
	}
	if s.Capacity > 0 {
		line("Capacity", "%s", bitRate(float64(s.Capacity)))
	}
	line("Now", "%s predicted, %s measured", load(s.Predicted), load(s.Measured))
	if s.Peak > 0 {
		line("Peak", "%s %s, from %s", load(s.Peak), moment(s.PeakAt, now), countOf(uint64(s.Sessions), "session"))
	}
	if len(s.Reactions) > 0 {
		line("Reactions", "%s", describeReactions(s.Reactions))
	}
	if s.Refused > 0 {
		line("Refused", "%s", countOf(s.Refused, "admission"))
	}
	if ignored := s.Ignored; ignored != (forecast.Ignored{}) {
		line("Ignored", "%s malformed, %s overlapping, %s too large", grouped(ignored.Malformed), grouped(ignored.Overlapping), grouped(ignored.TooLarge))
	}
}

func describeReactions(reactions []forecast.Reaction) string {
	var active, idle, parts []string
	for _, reaction := range reactions {
		if reaction.Active {
			active = append(active, printable(reaction.Name))
		} else {
			idle = append(idle, printable(reaction.Name))
		}
	}
	if len(active) > 0 {
		parts = append(parts, "ACTIVE: "+strings.Join(active, ", "))
	}
	if len(idle) > 0 {
		parts = append(parts, "armed: "+strings.Join(idle, ", "))
	}
	return strings.Join(parts, "; ")
}

// moment writes a time within a day from now.
func moment(at, now time.Time) string {
	wait, clock := at.Sub(now), at.Local().Format("at 15:04")
	switch {
	case wait < time.Second:
		return "now"
	case wait < time.Minute:
		return fmt.Sprintf("%s, in %d s", clock, int(wait.Seconds()))
	case wait < time.Hour:
		return fmt.Sprintf("%s, in %d min", clock, int(wait.Minutes()))
	}
	return fmt.Sprintf("%s, in %d h %02d min", clock, int(wait.Hours()), int(wait.Minutes())%60)
}
