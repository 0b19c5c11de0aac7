package spool

import (
	"bytes"
	"hash/crc32"

	"tallygate/spool/record"
)

// A stored block describes itself, so that it can be found in a file whose index is lost:
//
//	magic(8) crc(4) first(8) count(8) delivered(8) length(4) frames
//
// The CRC covers all that follows it. delivered is totals.Delivered when the block was written.
// A block with no frames is a hole: it stands for records that a repair could not recover.
const (
	blockMagic      = "TGBLOCK1"
	blockCRCEnd     = len(blockMagic) + crcSize
	blockHeaderSize = blockCRCEnd + 28

	blockKeySize = 8

	maxBlockRecords = 1024
	maxBlockFrames  = 256 << 10

	// blockOverhead is what a block costs beyond its frames: the header, its key and bbolt's element.
	blockOverhead = blockHeaderSize + blockKeySize + 16
)

// Block is a run of records with consecutive IDs.
type Block struct {
	First  uint64
	Count  int
	Frames record.Frames

	delivered uint64
}

// From returns the block's records from an ID on, which are all of them for an earlier ID.
func (b *Block) From(id uint64) (first uint64, frames record.Frames) {
	for first, frames = b.First, b.Frames; first < id; first++ {
		_, frames, _ = frames.Next(first)
	}
	return first, frames
}

func (b *Block) end() uint64  { return b.First + uint64(b.Count) }
func (b *Block) size() uint64 { return uint64(blockOverhead + len(b.Frames)) }
func (b *Block) key() []byte  { return be.AppendUint64(nil, b.end()-1) }

func (b *Block) encode() []byte {
	stored := append(make([]byte, 0, blockHeaderSize+len(b.Frames)), blockMagic...)
	stored = be.AppendUint32(stored, 0)
	stored = be.AppendUint64(stored, b.First)
	stored = be.AppendUint64(stored, uint64(b.Count))
	stored = be.AppendUint64(stored, b.delivered)
	stored = be.AppendUint32(stored, uint32(len(b.Frames)))
	stored = append(stored, b.Frames...)
	be.PutUint32(stored[len(blockMagic):], crc32.Checksum(stored[blockCRCEnd:], castagnoli))
	return stored
}

// storedBlockSize returns the size of the block that a header announces, or false if it is not one.
func storedBlockSize(header []byte) (int, bool) {
	if len(header) < blockHeaderSize || string(header[:len(blockMagic)]) != blockMagic {
		return 0, false
	}
	length := be.Uint32(header[blockHeaderSize-4:])
	return blockHeaderSize + int(length), length <= maxBlockFrames
}

// decodeBlock checks a stored block. The result's frames point into it.
func decodeBlock(stored []byte) (Block, bool) {
	block, ok := decodeHeader(stored)
	return block, ok && be.Uint32(stored[len(blockMagic):]) == crc32.Checksum(stored[blockCRCEnd:], castagnoli)
}

// decodeHeader is decodeBlock without the CRC, and so does not read the frames.
func decodeHeader(stored []byte) (Block, bool) {
	if size, ok := storedBlockSize(stored); !ok || size != len(stored) {
		return Block{}, false
	}
	header := stored[blockCRCEnd:]
	return Block{
		First:     be.Uint64(header),
		Count:     int(be.Uint64(header[8:])),
		delivered: be.Uint64(header[16:]),
		Frames:    stored[blockHeaderSize:],
	}, true
}

// unwantedBlock decodes a block whose frames nobody needs. Its key and its size vouch for its header.
func unwantedBlock(key, stored []byte) (Block, bool) {
	block, ok := decodeHeader(stored)
	return block, ok && bytes.Equal(key, block.key())
}

// blockHolding decodes the block that must hold the given record.
func blockHolding(id uint64, stored []byte) (Block, error) {
	block, ok := decodeBlock(stored)
	if !ok || id < block.First || id >= block.end() {
		return Block{}, missingBlock(id)
	}
	return block, nil
}

func missingBlock(id uint64) error {
	return damaged("the block that holds record %d is missing or fails its checksum", id)
}
