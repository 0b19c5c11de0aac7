package main

import (
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"time"

	"tallygate/agent/forecast"
)

const (
	chartPast, chartAhead = 6 * time.Hour, 24 * time.Hour
	// chartMargin is the width of the scale and its axis, and capacityLabel is right of the columns.
	chartMargin   = 8
	capacityLabel = " capacity"
	rowsPerTick   = 2
	maxTicks      = 6

	inkPredicted = "\x1b[36m"
	inkOver      = "\x1b[31m"
	inkMeasured  = "\x1b[1m"
	inkCapacity  = "\x1b[33m"
)

// canvas is what the output can show.
type canvas struct {
	width  int
	colour bool
}

func canvasOf(out io.Writer) canvas {
	width, _, isTerminal := sizeOf(out)
	return canvas{width, isTerminal && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"}
}

func (c canvas) paint(ink, text string) string {
	if !c.colour {
		return text
	}
	return ink + text + normalVideo
}

// loadChart has a column for each stretch of time. The middle of row n stands for n times rowHeight, and row 0 is the axis.
type loadChart struct {
	canvas
	columns []loadColumn
	present int
	start   time.Time
	each    time.Duration

	capacity, rowHeight float64
	rows                int
}

// loadColumn has the highest prediction of its points, and the sum of those that were measured.
type loadColumn struct{ predicted, measuredSum, readings float64 }

func (c loadColumn) measured() float64 { return c.measuredSum / max(c.readings, 1) }

func newLoadChart(report *forecast.Report, on canvas) *loadChart {
	c := &loadChart{canvas: on, capacity: float64(report.Capacity)}
	for _, minutes := range []time.Duration{10, 15, 20, 30, 60, 120} {
		c.each = minutes * time.Minute
		if c.columns = make([]loadColumn, (chartPast+chartAhead)/c.each+1); chartMargin+len(c.columns)+len(capacityLabel) < on.width {
			break
		}
	}
	_, offset := report.Now.Local().Zone()
	east := time.Duration(offset) * time.Second
	c.start, c.present = report.Now.Add(east).Truncate(c.each).Add(-east-chartPast), int(chartPast/c.each)
	for _, point := range report.Series {
		if i := int(point.Time.Sub(c.start) / c.each); !point.Time.Before(c.start) && i < len(c.columns) {
			c.columns[i].add(point)
		}
	}
	c.fitScale()
	return c
}

func (c *loadColumn) add(point forecast.Point) {
	c.predicted = max(c.predicted, float64(point.Predicted))
	if point.Measured != nil {
		c.measuredSum += float64(*point.Measured)
		c.readings++
	}
}

// fitScale finds round ticks that reach the highest value.
func (c *loadChart) fitScale() {
	top := max(c.capacity, 1000)
	for _, column := range c.columns {
		top = max(top, column.predicted, column.measured())
	}
	decade := math.Pow(10, math.Floor(math.Log10(top/maxTicks)))
	for _, factor := range []float64{1, 2, 2.5, 5, 10} {
		if c.rowHeight = factor * decade / rowsPerTick; top <= c.rowHeight*rowsPerTick*maxTicks {
			break
		}
	}
	c.rows = int(math.Ceil(top / c.rowHeight))
}

// rowOf keeps a small value off the axis.
func (c *loadChart) rowOf(value float64) int { return max(1, int(math.Round(value/c.rowHeight))) }

func (c *loadChart) draw(w io.Writer) {
	unit, names := 1.0, []string{"bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"}
	for len(names) > 1 && float64(c.rows)*c.rowHeight >= 2000*unit {
		unit, names = 1000*unit, names[1:]
	}
	fmt.Fprintf(w, "%*s\n", chartMargin-2, names[0])
	for row := c.rows; row > 0; row-- {
		scale := fmt.Sprintf("%*s│", chartMargin-1, "")
		if row%rowsPerTick == 0 {
			scale = fmt.Sprintf("%*.4g ┤", chartMargin-2, float64(row)*c.rowHeight/unit)
		}
		fmt.Fprintln(w, strings.TrimRight(scale+c.row(row), " "))
	}
	axis, labels := c.timeAxis()
	fmt.Fprintf(w, "%*d └%s\n%s\n", chartMargin-2, 0, axis, labels)
	fmt.Fprintf(w, "%s predicted  %s over capacity  %s measured  ▲ now (%s)\n",
		c.paint(inkPredicted, "█"), c.paint(inkOver, "▓"), c.paint(inkMeasured, "•"), c.start.Add(chartPast).Local().Format("MST"))
}

func (c *loadChart) row(row int) string {
	var line strings.Builder
	atCapacity := c.capacity > 0 && row == c.rowOf(c.capacity)
	for i, column := range c.columns {
		eighths := min(8, int(math.Round(8*(column.predicted/c.rowHeight-float64(row)+0.5))))
		if row == 1 && column.predicted > 0 {
			eighths = max(eighths, 1)
		}
		over := c.capacity > 0 && column.predicted > c.capacity && row >= c.rowOf(c.capacity)
		switch {
		case column.readings > 0 && row == c.rowOf(column.measured()):
			line.WriteString(c.paint(inkMeasured, "•"))
		case over && (eighths >= 4 || atCapacity):
			line.WriteString(c.paint(inkOver, "▓"))
		case atCapacity:
			line.WriteString(c.paint(inkCapacity, "╌"))
		case eighths <= 0 || over || i < c.present && eighths < 4:
			line.WriteByte(' ')
		case i < c.present: // the past is faint, for the measurements to stand out
			line.WriteString(c.paint(inkPredicted, "░"))
		default:
			line.WriteString(c.paint(inkPredicted, string([]rune("▁▂▃▄▅▆▇█")[eighths-1])))
		}
	}
	if atCapacity {
		line.WriteString(c.paint(inkCapacity, capacityLabel))
	}
	return line.String()
}

// timeAxis marks the present, and round hours as often as their labels fit.
func (c *loadChart) timeAxis() (axis, labels string) {
	const label = "15:04"
	hours := 12
	for _, fewer := range []int{6, 4, 3, 2} {
		if int(time.Duration(fewer)*time.Hour/c.each) > len(label)+2 {
			hours = fewer
		}
	}
	marks := []rune(strings.Repeat("─", len(c.columns)))
	for i := range c.columns {
		if at := c.start.Add(time.Duration(i) * c.each).Local(); at.Minute() == 0 && at.Hour()%hours == 0 {
			marks[i] = '┬'
			labels = fmt.Sprintf("%-*s%s", chartMargin+i-len(label)/2, labels, at.Format(label))
		}
	}
	marks[c.present] = '▲'
	return string(marks), labels
}
