package fsck

import (
	"fmt"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// maxProblems are described. One fault of a writer can have millions of consequences.
const maxProblems = 100

type checker struct {
	*Structure
	problems []string
	more     int
}

func (c *checker) report(problem string) {
	if len(c.problems) < maxProblems {
		c.problems = append(c.problems, problem)
	} else {
		c.more++
	}
}

func count[N int | uint32 | uint64](n N, singular, plural string) string {
	if n == 1 {
		return "1 " + singular
	}
	return fmt.Sprint(n, " ", plural)
}

// Problems describes each way in which the structure contradicts itself. Of a
// structure that is not complete it says only that, since no count could be right.
func (s *Structure) Problems() []string {
	if inodes, directories := s.unreadable(); inodes+directories > 0 {
		return []string{fmt.Sprintf("parts of the structure cannot be read (inodes: %d, directories: %d)", inodes, directories)}
	}
	c := &checker{Structure: s}
	c.freeLists()
	if inUse := s.inUse(); inUse != s.table.InUse {
		c.report(fmt.Sprintf("the volume counts %s in use, and has %d", count(s.table.InUse, "inode", "inodes"), inUse))
	}
	for _, e := range s.badEntries {
		c.report(fmt.Sprintf("the entry %q of directory #%d leads to #%d, which is free or another kind of file", e.Name, e.directory, e.File))
	}
	for _, e := range s.duplicates {
		c.report(fmt.Sprintf("directory #%d has the name %q more than once, which hides #%d", e.directory, e.Name, e.File))
	}
	for _, number := range []fsproto.FileNumber{topDirectory, orphanDirectory} {
		if f := s.file(number); !f.isDirectory() || f.Parent != topDirectory {
			c.report(fmt.Sprintf("#%d is not the directory that the volume was made with", number))
		}
	}
	for number := topDirectory; number < s.end(); number++ {
		c.counts(number)
	}
	c.xattrs()
	c.loops()
	if c.more > 0 {
		c.problems = append(c.problems, fmt.Sprintf("and %s", count(c.more, "more problem", "more problems")))
	}
	return c.problems
}

func (c *checker) freeLists() {
	const unlisted = 0
	listOf := make([]uint8, c.end())
	for i, number := range c.table.FreeLists {
		for list := uint8(i + 1); number != 0; number = c.file(number).Parent {
			if number >= c.end() {
				c.report(fmt.Sprintf("a free list leads to #%d, which does not exist", number))
			} else if c.file(number).Mode != 0 {
				c.report(fmt.Sprintf("a free list leads to #%d, which is in use", number))
			} else if listOf[number] == list {
				c.report(fmt.Sprintf("a free list runs in a cycle through #%d", number))
			} else if listOf[number] != unlisted {
				c.report(fmt.Sprintf("#%d is on both free lists", number))
			} else {
				listOf[number] = list
				continue
			}
			break
		}
	}
	leaked := 0
	for number := firstFile; number < c.end(); number++ {
		if c.file(number).Mode == 0 && listOf[number] == unlisted {
			leaked++
		}
	}
	if leaked > 0 {
		c.report(count(leaked, "free inode is", "free inodes are") + " on no free list")
	}
}

// counts compares what an inode says of its names, entries and parent with the directories.
func (c *checker) counts(number fsproto.FileNumber) {
	f := c.file(number)
	if f.Mode == 0 {
		return
	}
	if f.Entries != f.listed {
		c.report(fmt.Sprintf("#%d counts %s, and has %d", number, count(f.Entries, "entry", "entries"), f.listed))
	}
	links := uint64(f.names)
	if f.isDirectory() && (f.names > 0 || number == topDirectory) {
		links = 2 + f.subdirectories
	}
	switch {
	case number == orphanDirectory || f.Mode == kindXattrs:
	case links == 0 && (f.Links > 0 || !f.isOrphan):
		c.report(fmt.Sprintf("#%d is in use, and has no name", number))
	case links > 0 && f.isOrphan:
		c.report(fmt.Sprintf("#%d has a name, and is listed among the files that have none", number))
	case links != uint64(f.Links):
		c.report(fmt.Sprintf("#%d counts %s, and has %d", number, count(f.Links, "link", "links"), links))
	}
	if f.isDirectory() && f.names > 1 {
		c.report(fmt.Sprintf("directory #%d has %d names", number, f.names))
	} else if f.isDirectory() && f.names == 1 && f.Parent != f.namedIn {
		c.report(fmt.Sprintf("directory #%d lies in #%d, and has #%d as its parent", number, f.namedIn, f.Parent))
	}
}

func (c *checker) xattrs() {
	owners := map[fsproto.FileNumber]int{}
	for number := topDirectory; number < c.end(); number++ {
		holder := c.file(number).Xattrs
		if owners[holder]++; holder != 0 && c.file(holder).Mode != kindXattrs {
			c.report(fmt.Sprintf("the extended attributes of #%d lead to #%d, which holds none", number, holder))
		}
	}
	for number := firstFile; number < c.end(); number++ {
		if c.file(number).Mode == kindXattrs && owners[number] != 1 {
			c.report(fmt.Sprintf("the extended attributes in #%d belong to %d files", number, owners[number]))
		}
	}
}

// loops finds directories that have a name each, and yet no path.
func (c *checker) loops() {
	reachedFrom := make([]fsproto.FileNumber, c.end())
	for start := firstFile; start < c.end(); start++ {
		at := start
		for ; at >= firstFile && c.file(at).isDirectory() && reachedFrom[at] == 0; at = c.file(at).namedIn {
			reachedFrom[at] = start
		}
		if reachedFrom[at] == start {
			c.report(fmt.Sprintf("directory #%d lies inside itself", at))
		}
	}
}
