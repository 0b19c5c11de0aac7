package spool

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"

	bolt "go.etcd.io/bbolt"

	"tallygate/lab/rig"
	"tallygate/spool/internal/boltfile"
)

// Where bbolt's meta page has its root and its transaction number.
const (
	rootOffset        = 32
	transactionOffset = 64
)

func headerPages(file []byte) (older, newer []byte) {
	older, newer = file[:boltfile.PageSize], file[boltfile.PageSize:2*boltfile.PageSize]
	if binary.NativeEndian.Uint64(older[transactionOffset:]) > binary.NativeEndian.Uint64(newer[transactionOffset:]) {
		return newer, older
	}
	return older, newer
}

var tears = map[string]func(page []byte){
	"zeros":    func(page []byte) { clear(page) },
	"erased":   func(page []byte) { copy(page, bytes.Repeat([]byte{0xff}, len(page))) },
	"half way": func(page []byte) { clear(page[48:]) },
	"one bit":  func(page []byte) { page[transactionOffset] ^= 2 },
}

// randomHistory returns a file after some commits, with the records and the last state that it must give.
func randomHistory(t *testing.T, random *rand.Rand) (file []byte, records int, state string) {
	dir := t.TempDir()
	s := openSpool(t, dir, 1<<30, billing)
	tables := 1 + random.IntN(2)*30 // the root is a leaf, or a branch
	for i := range 1 + random.IntN(60) {
		if random.IntN(5) == 0 {
			drain(t, s, "billing")
			records = 0
		}
		count := random.IntN(3) * random.IntN(200)
		update := flowUpdate(count)
		state = strconv.Itoa(i)
		update.Put("progress", []byte("last"), []byte(state))
		update.Put(Table(strconv.Itoa(i%tables)), []byte(state), make([]byte, 500))
		rig.Check(t, s.Commit(update))
		records += count
	}
	rig.Check(t, s.Close())
	file, err := os.ReadFile(Path(dir))
	rig.Check(t, err)
	return file, records, state
}

// A power cut tears the page that a commit is overwriting, and decay can take either.
func TestOneTornHeaderPageCostsNothing(t *testing.T) {
	t.Parallel()
	for seed := range uint64(8) {
		sample, records, state := randomHistory(t, rand.New(rand.NewPCG(seed, 1)))
		for name, tear := range tears {
			for which := range 2 {
				t.Run(fmt.Sprint(seed, " ", name, " ", which), func(t *testing.T) {
					file := bytes.Clone(sample)
					older, newer := headerPages(file)
					tear([][]byte{older, newer}[which])
					checkNothingIsLost(t, folderWith(t, file), records, state)
				})
			}
		}
	}
}

func checkNothingIsLost(t *testing.T, dir string, records int, state string) {
	report, err := Inspect(dir, nil)
	if err != nil || len(report.Problems) > 0 || report.Records != uint64(records) {
		t.Fatalf("want %d records and no problem, got %+v, %v", records, report, err)
	}
	s := openSpool(t, dir, 1<<30, billing)
	stored, err := s.Get("progress", []byte("last"))
	rig.Check(t, err)
	rig.Check(t, s.Commit(flowUpdate(7)))
	got := len(drain(t, s, "billing"))
	if got != records+7 || string(stored) != state {
		t.Errorf("got %d records and the state %q, want %d and %q", got, stored, records+7, state)
	}
	rig.Check(t, s.view(func(tx *bolt.Tx) (found error) {
		for flaw := range tx.Check() {
			found = errors.Join(found, flaw)
		}
		return found
	}))
}

func TestTornHeaderOfACommitThatIsNotWholeIsDamage(t *testing.T) {
	t.Parallel()
	file, _ := sampleFile(t)
	_, newer := headerPages(file)
	freelist := binary.NativeEndian.Uint64(newer[rootOffset+16:])
	clear(newer)
	clear(file[freelist*boltfile.PageSize:][:boltfile.PageSize])
	dir := folderWith(t, file)
	_, err := readAll(dir)
	after, _ := os.ReadFile(Path(dir))
	if !errors.Is(err, ErrDamaged) || !bytes.Equal(after, file) {
		t.Errorf("got %v; the file is kept: %v", err, bytes.Equal(after, file))
	}
}
