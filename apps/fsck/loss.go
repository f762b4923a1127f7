package fsck

import "github.com/trustedfs/trustedfs/servers/fs/fsproto"

// A Loss is the most that a repair would give up. Directories do not count as files, as far as they can be told from them.
type Loss struct {
	TotalFiles uint64 `json:"total_files"`
	// Files lose their inode, their target, or more than half of their bytes.
	Files uint64 `json:"files"`
	// PartialFiles lose fewer bytes than that.
	PartialFiles uint64 `json:"partial_files"`
	Bytes        uint64 `json:"bytes"`
	// UnknownSizes are those among Files whose inode is lost, so that Bytes cannot include them.
	UnknownSizes uint64 `json:"unknown_sizes"`
	// Xattrs counts the files and directories that lose their extended attributes.
	Xattrs uint64 `json:"xattrs"`
	// Directories lose their inode, or some of their entries.
	Directories  uint64 `json:"directories"`
	TopDirectory bool   `json:"top_directory"` // is among them
	// Nameless counts the files and directories that go to /lost+found.
	Nameless uint64 `json:"nameless"`
	// Records of the journal could not be replayed in full. There may be more.
	Records uint64 `json:"records"`
}

// Limit restricts the repair of a volume to the damage that the volume has now, and reads the structure again. Whatever
// the store answers later, the repair gives up no more than the [Structure.Loss] of the result. The volume must be open
// for repair.
func (s *Structure) Limit(isIntact func(fsproto.FileNumber) bool) (*Structure, error) {
	for number := topDirectory; number < s.end(); number++ {
		if isIntact(number) {
			continue
		}
		if _, err := s.damagedBytes(number); err != nil { // the fs server notes each block that fails
			return nil, err
		}
	}
	if err := s.volume.Call(fsproto.OpLimitDamage, nil, nil); err != nil {
		return nil, err
	}
	return readOnce(s.volume)
}

// Loss reads the content of all files but those that isSafe knows to be intact or replaceable.
// Nobody may be writing to the volume.
func (s *Structure) Loss(isSafe func(fsproto.FileNumber) bool) (Loss, error) {
	var info fsproto.VolumeInfo
	if err := s.volume.Call(fsproto.OpVolume, nil, &info); err != nil {
		return Loss{}, err
	}
	top := s.file(topDirectory)
	loss := Loss{Records: info.Skipped, TopDirectory: !top.isDirectory() || top.lacksEntries}
	s.countLostInodes(&loss)
	for number := topDirectory; number < s.end(); number++ {
		if f := s.file(number); number != orphanDirectory && f.Mode.Valid() && (f.Links > 0 || f.names > 0) {
			if err := s.countDamage(&loss, number, isSafe); err != nil {
				return Loss{}, err
			}
		}
	}
	return loss, nil
}

// countLostInodes counts each lost inode as a file, unless an intact entry or inode shows that it was something else.
func (s *Structure) countLostInodes(loss *Loss) {
	kinds := map[fsproto.FileNumber]fsproto.Mode{topDirectory: fsproto.KindDirectory, orphanDirectory: fsproto.KindDirectory}
	for _, e := range s.badEntries {
		kinds[e.File] = e.Kind
	}
	for number := topDirectory; number < s.end(); number++ {
		if holder := s.file(number).Xattrs; holder != 0 {
			kinds[holder] = kindXattrs
		}
	}
	var known uint64
	for number, kind := range kinds {
		if s.file(number).Mode != 0 {
			continue
		}
		if known++; kind == fsproto.KindDirectory && number != orphanDirectory {
			loss.Directories++
		} else if kind != fsproto.KindDirectory && kind != kindXattrs {
			loss.UnknownSizes++
		}
	}
	// A replay that meets a damaged leaf may put an empty one in its place.
	if unreadable, _ := s.unreadable(); unreadable > 0 || loss.Records > 0 {
		loss.UnknownSizes += s.table.InUse - min(s.inUse()+known, s.table.InUse)
	}
	loss.TotalFiles, loss.Files = loss.UnknownSizes, loss.UnknownSizes
}

func (s *Structure) countDamage(loss *Loss, number fsproto.FileNumber, isSafe func(fsproto.FileNumber) bool) error {
	f := s.file(number)
	if f.names == 0 && number != topDirectory {
		loss.Nameless++
	}
	if f.Xattrs != 0 {
		damaged, err := s.damagedBytes(f.Xattrs)
		if err != nil {
			return err
		}
		if damaged > 0 || s.file(f.Xattrs).Mode != kindXattrs {
			loss.Xattrs++
		}
	}
	if f.isDirectory() {
		if f.lacksEntries {
			loss.Directories++
		}
		return nil
	}
	if loss.TotalFiles++; isSafe(number) {
		return nil
	}
	damaged, err := s.damagedBytes(number)
	if loss.Bytes += damaged; damaged > f.Size/2 {
		loss.Files++
	} else if damaged > 0 {
		loss.PartialFiles++
	}
	return err
}

func (s *Structure) damagedBytes(number fsproto.FileNumber) (bytes uint64, err error) {
	for at := (fsproto.Cursor{File: number}); at.Offset < s.file(number).Size; {
		var damaged fsproto.Range
		if err := s.volume.Call(fsproto.OpFindDamage, &at, &damaged); err != nil {
			return 0, err
		}
		bytes, at.Offset = bytes+damaged.Length, max(damaged.Offset+damaged.Length, at.Offset+1)
	}
	return bytes, nil
}
