package view

import (
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/internal/content"
)

// page returns a block for changing. It reads the stored block only if keeps says that some of the content stays.
func (s *Share) page(n *node, block uint64, keeps bool) (*content.Page, error) {
	page := n.pages[block]
	if page != nil {
		return page, nil
	}
	if last := len(s.sparePages) - 1; last >= 0 {
		page, s.sparePages = s.sparePages[last], s.sparePages[:last]
	} else {
		page = new(content.Page)
	}
	if keeps {
		if _, err := s.read(n, block*blockSize, page[:]); err != nil {
			return nil, err
		}
	}
	if n.pages == nil {
		n.pages, s.written[n] = map[uint64]*content.Page{}, struct{}{}
	}
	n.pages[block] = page
	s.dirtyPages++
	return page, nil
}

func (s *Share) dropPages(n *node, first, end uint64) {
	for block, page := range n.pages {
		if first <= block && block < end {
			s.sparePages = append(s.sparePages, page)
			delete(n.pages, block)
			s.dirtyPages--
		}
	}
	if len(n.pages) == 0 {
		n.pages = nil
		delete(s.written, n)
	}
}

// writeBack first looks for a revocation, so that nothing written after one lies under a key from before.
func (s *Share) writeBack() error {
	if err := s.refresh(); err != nil {
		return err
	}
	return s.storePages()
}

func (s *Share) storePages() error {
	for n := range s.written {
		if z := n.owningZone(); n.isNamed() || n.handles > 0 && (z == nil || !z.isGone) {
			if err := s.renewKey(n, z); err != nil {
				return err
			}
			stored, err := s.trees.Write(n.Content, n.pages)
			if err != nil {
				return err
			}
			n.Content = stored
		}
		s.dropPages(n, 0, volume.AtEnd)
	}
	return nil
}
