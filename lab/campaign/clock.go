package main

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"tallygate/lab/rig"
)

var clockSteps = []time.Duration{3 * time.Second, 10 * time.Minute, 25 * time.Hour, 400 * 24 * time.Hour}

// stepClock moves the wall clock of the agent alone. Linux has no namespace for that clock, so
// this changes clock_gettime in the process's private copy of the vDSO, as a debugger would.
func (w *world) stepClock() (end func()) {
	w.needAgent()
	step := clockSteps[w.random.IntN(len(clockSteps))] * time.Duration(1-2*w.random.IntN(2))
	process := w.agent.Process
	w.setClock(step)
	if now, err := w.agentTime(); err == nil && (time.Until(now)-step).Abs() < 2*time.Second {
		w.tally.add("clock steps seen in the agent's answers", 1)
	}
	return func() {
		if !process.Exited() {
			w.setClock(0)
		}
	}
}

func (w *world) setClock(offset time.Duration) {
	if runtime.GOARCH != "amd64" {
		w.t.Fatalf("clock steps need amd64")
	}
	proc := fmt.Sprint("/proc/", w.agent.PID())
	w.agent.Signal(syscall.SIGSTOP)
	defer w.agent.Signal(syscall.SIGCONT)
	rig.Eventually(w.t, "the agent stands still", func() bool { return stopped(proc) })
	memory, err := os.OpenFile(proc+"/mem", os.O_RDWR, 0)
	w.must(err)
	defer memory.Close()
	start, end := w.findVDSO(proc)
	image := make([]byte, end-start)
	_, err = memory.ReadAt(image, start)
	w.must(err)

	// mov eax, SYS_clock_gettime; syscall; test edi, edi; jnz done; add qword [rsi], seconds; done: ret
	stub := []byte{0xb8, 228, 0, 0, 0, 0x0f, 0x05, 0x85, 0xff, 0x75, 7, 0x48, 0x81, 0x06}
	stub = append(binary.LittleEndian.AppendUint32(stub, uint32(offset/time.Second)), 0xc3)
	entry, padding := start+w.findSymbol(image, "__vdso_clock_gettime"), end-int64(len(stub))
	_, err = memory.WriteAt(stub, padding)
	w.must(err)
	const jump, jumpLength = 0xe9, 5
	_, err = memory.WriteAt(binary.LittleEndian.AppendUint32([]byte{jump}, uint32(padding-entry-jumpLength)), entry)
	w.must(err)
}

func stopped(proc string) bool {
	threads, _ := filepath.Glob(proc + "/task/*/stat") // the pattern is sound
	return !slices.ContainsFunc(threads, func(path string) bool {
		stat, err := os.ReadFile(path)
		return err == nil && !bytes.Contains(bytes.ToLower(stat), []byte(") t "))
	})
}

func (w *world) findVDSO(proc string) (start, end int64) {
	mappings, err := os.ReadFile(proc + "/maps")
	w.must(err)
	before, _, _ := strings.Cut(string(mappings), "[vdso]")
	_, err = fmt.Sscanf(before[strings.LastIndexByte(before, '\n')+1:], "%x-%x", &start, &end)
	w.must(err)
	return start, end
}

func (w *world) findSymbol(image []byte, name string) int64 {
	library, err := elf.NewFile(bytes.NewReader(image))
	w.must(err)
	symbols, err := library.DynamicSymbols()
	w.must(err)
	i := slices.IndexFunc(symbols, func(s elf.Symbol) bool { return s.Name == name })
	if i < 0 {
		w.t.Fatalf("the vDSO has no %s", name)
	}
	return int64(symbols[i].Value)
}

// agentTime is the Date of an answer on the control socket.
func (w *world) agentTime() (time.Time, error) {
	client := http.Client{Transport: w.site.Transport(), Timeout: time.Second}
	answer, err := client.Get("http://localhost/v1/status")
	if err != nil {
		return time.Time{}, err
	}
	defer answer.Body.Close()
	return http.ParseTime(answer.Header.Get("Date"))
}
