//go:build !minimal

package fsproto

// Punch makes any range of a file of the given size read as zeros: its whole
// blocks by calls of [OpPunch], and the rest by writes.
func Punch(offset, length, size uint64, write func(offset uint64, zeros []byte) error, punch func(offset, length uint64) (Progress, error)) error {
	end := min(offset+length, (size+BlockSize-1)/BlockSize*BlockSize)
	for offset < min(end, size) {
		whole := (end - offset) / BlockSize * BlockSize
		if offset%BlockSize == 0 && whole > 0 {
			progress, err := punch(offset, whole)
			if err != nil {
				return err
			}
			offset = progress.Offset
			continue
		}
		part := min(end-offset, size-offset, BlockSize-offset%BlockSize)
		if err := write(offset, make([]byte, part)); err != nil {
			return err
		}
		offset += part
	}
	return nil
}
