package segments

import (
	"crypto/sha256"
	"fmt"
	"log"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// unlabelled serves a client that uses [blockproto.OpLoad], and so gives its commits no labels.
type unlabelled struct {
	isUsed   bool
	sequence uint64
	last     [sha256.Size]byte // of the last commit's payload
}

func (u *unlabelled) note(payload []byte) {
	if u.isUsed {
		u.last = sha256.Sum256(payload)
	}
}

// labelFor returns the given label, or makes one up for a client that gives none. Such a client may repeat a commit whose
// answer was lost.
func (s *Store) labelFor(given Label, payload []byte) (label Label, isRepeated bool) {
	u := &s.unlabelled
	if !u.isUsed {
		return given, false
	}
	u.sequence = max(u.sequence, s.last.label.Sequence) + 1
	return Label{Writer: s.request.Session, Sequence: u.sequence}, sha256.Sum256(payload) == u.last && s.last.label.Writer == s.request.Session
}

var (
	errNeedsKey   = fmt.Errorf("%w: the store has format 2, and a program that gives no layout key reads format 1", ipc.ErrFormat)
	errOtherLine  = ipc.Explain(syscall.ESTALE, "the store has forked: it holds a second line of commits")
	errLostWrites = ipc.Explain(syscall.EIO, "the block server was restarted, and this program does not send its writes again")
)

// checkUnlabelled refuses an opening whose problems a client without labels could not detect by itself.
func (s *Store) checkUnlabelled(v *survey) error {
	s.unlabelled.isUsed = true
	if s.unlabelled.note(s.Checkpointed); len(s.Transactions) > 0 {
		s.unlabelled.note(s.Transactions[len(s.Transactions)-1])
	}
	committed := map[name]bool{}
	for _, known := range s.segments {
		committed[known.name] = v.sizes[known.name] <= known.size
	}
	for file := range v.sizes {
		if s.id.isKeyless() && !file.writer.isKeyless() {
			log.Print(errNeedsKey) // the fs server does not show this task's error messages
			return errNeedsKey
		}
		if s.request.Choice != blockproto.Resumed && s.isOfSession(file) && !committed[file] {
			return errLostWrites
		}
	}
	if s.request.Writable && s.hasOthers && len(s.Others.Lines) > 0 {
		return errOtherLine
	}
	return nil
}
