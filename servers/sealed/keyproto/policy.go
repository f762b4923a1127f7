package keyproto

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
)

// LogPCR takes the supervisor's event log. TCG sets it aside for applications, and any of them can reset it.
const LogPCR = 23

// A PCR is one register of the SHA-256 bank.
type PCR struct {
	Index uint8
	Value measure.Digest
}

// PCRs come in rising order.
type PCRs []PCR

// ParsePCRs reads a list such as "0,2,7", or "none". The values stay zero.
func ParsePCRs(list string) (pcrs PCRs, err error) {
	if list == "none" {
		return nil, nil
	}
	for word := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' || r == '+' || r == ' ' }) {
		index, err := strconv.ParseUint(word, 10, 8)
		if err != nil || index >= LogPCR {
			return nil, fmt.Errorf("%q is no PCR from 0 to %d; write a list such as 0,2,7", word, LogPCR-1)
		}
		pcrs = append(pcrs, PCR{Index: uint8(index)})
	}
	slices.SortFunc(pcrs, func(a, b PCR) int { return int(a.Index) - int(b.Index) })
	return slices.Compact(pcrs), nil
}

func (p PCRs) String() string {
	indexes := make([]string, len(p))
	for i, pcr := range p {
		indexes[i] = strconv.Itoa(int(pcr.Index))
	}
	return strings.Join(indexes, ",")
}

// Valid reports whether p rises, and stays below [LogPCR].
func (p PCRs) Valid() bool {
	for i, pcr := range p {
		if pcr.Index >= LogPCR || i > 0 && pcr.Index <= p[i-1].Index {
			return false
		}
	}
	return true
}

// Wire implements [ipc.Message].
func (p *PCRs) Wire(c *ipc.Codec) {
	ipc.List(c, p, func(pcr *PCR, c *ipc.Codec) {
		ipc.Number(c, &pcr.Index)
		c.Array(pcr.Value[:])
	})
}

// Extension returns what an event's PCR is extended with.
func Extension(event measure.Event) measure.Digest {
	return sha256.Sum256(slices.Concat(event.Digest[:], []byte(event.Name)))
}

// With returns p with [LogPCR] added, at the value that log gives it.
func (p PCRs) With(log measure.Events) PCRs {
	var value measure.Digest
	for _, event := range log {
		extension := Extension(event)
		value = sha256.Sum256(slices.Concat(value[:], extension[:]))
	}
	return append(slices.Clip(p), PCR{LogPCR, value})
}

// Mask has a bit for each PCR, as in a TPM's selection.
func (p PCRs) Mask() []byte {
	var mask uint32
	for _, pcr := range p {
		mask |= 1 << pcr.Index
	}
	return []byte{byte(mask), byte(mask >> 8), byte(mask >> 16)}
}

// Digest is the hash of the values, as in a TPM's policies and quotes.
func (p PCRs) Digest() []byte {
	hash := sha256.New()
	for _, pcr := range p {
		hash.Write(pcr.Value[:])
	}
	return hash.Sum(nil)
}

// A Policy is one state of one machine in which a volume's secret is released.
type Policy struct {
	Parent []byte // the name of the TPM's storage root key
	PCRs   PCRs
	Log    measure.Events // up to the fs server
}

// Wire implements [ipc.Message].
func (p *Policy) Wire(c *ipc.Codec) {
	c.Bytes(&p.Parent)
	p.PCRs.Wire(c)
	p.Log.Wire(c)
}

// Differences names each component in which found departs from expected.
func Differences(expected, found measure.Events) (differences []string) {
	named := func(log measure.Events, name string) int {
		return slices.IndexFunc(log, func(e measure.Event) bool { return e.Name == name })
	}
	for _, event := range found {
		if i := named(expected, event.Name); i < 0 {
			differences = append(differences, event.Name+" is not expected")
		} else if expected[i] != event {
			differences = append(differences, event.Name+" differs")
		}
	}
	for _, event := range expected {
		if named(found, event.Name) < 0 {
			differences = append(differences, event.Name+" is missing")
		}
	}
	if len(differences) == 0 && !slices.Equal(expected, found) {
		return []string{"the components were started in another order"}
	}
	return differences
}

// Changed returns the refusal to unseal for a system that differs from the one that the volume was sealed for. The
// names may come from forged key slots, so Changed escapes their line breaks.
func Changed(differences ...string) error {
	return fmt.Errorf("%w: a measurement has changed since the volume was sealed: %.600s.\n"+
		"  If an update has done that, run 'tfs key reseal STORE --recovery-file F'", ipc.ErrDenied, strings.ReplaceAll(strings.Join(differences, ", "), "\n", `\n`))
}
