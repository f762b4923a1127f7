package ipc

// Rights is what a capability allows. Deriving can only take rights away.
type Rights uint8

// The rights. Each protocol says which its calls need.
const (
	Read Rights = 1 << iota
	Write
	Manage // act on the service as a whole

	ReadWrite = Read | Write
	All       = Read | Write | Manage
)

// Has reports whether r includes all of needed.
func (r Rights) Has(needed Rights) bool { return r&needed == needed }

// An Op names a call: a number from 1 to 255, combined with the rights that the
// call needs. The server checks those before dispatch. A caller that leaves them
// out names a different call, which does not exist.
type Op uint16

// The rights that an [Op] can need.
const (
	NeedsRead   = Op(Read) << 8
	NeedsWrite  = Op(Write) << 8
	NeedsManage = Op(Manage) << 8
)

func (op Op) needs() Rights { return Rights(op >> 8) }

// The calls that every capability has. They have the number 0, which protocols
// may not use, and need no right.
const (
	opDerive  Op = 0x4000 // deriveRequest → FD
	opRevoke  Op = 0x8000 // Empty → Empty
	opMailbox Op = 0xc000 // mailboxOffer → mailboxOffer
)

// A header begins each request.
type header struct {
	op     Op
	pinned processor // the CPU to which the caller is pinned, if any
	byMail bool      // the caller expects the reply in the mailbox
}

func (h *header) Wire(c *Codec) {
	Number(c, &h.op)
	Number(c, &h.pinned)
	c.Bool(&h.byMail)
}

type deriveRequest struct {
	rights   Rights
	selector string
}

func (m *deriveRequest) Wire(c *Codec) {
	Number(c, &m.rights)
	c.String(&m.selector)
}

// A processor is the number of a CPU plus one, or 0 for none in particular.
type processor uint16
