// Package attest writes quotes and expected measurements as JSON, and checks a quote against the expected measurements.
//
// A verifier trusts its verdict. The package trusts the pinned key and the expected measurements, and treats the quote
// as hostile. Of this module, it may import only ipc, kernel/measure and keyproto.
package attest

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
)

// maxDocument bounds what is read, since a quote comes from the machine that is in doubt.
const maxDocument = 1 << 20

// Hex is bytes that JSON shows in hexadecimal.
type Hex []byte

// MarshalText implements [encoding.TextMarshaler].
func (h Hex) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (h *Hex) UnmarshalText(written []byte) (err error) {
	if *h, err = hex.AppendDecode(nil, written); err != nil {
		return fmt.Errorf("%.80q is not hexadecimal", written)
	}
	return nil
}

// A Digest is a SHA-256 hash that JSON shows in hexadecimal.
type Digest measure.Digest

// MarshalText implements [encoding.TextMarshaler].
func (d Digest) MarshalText() ([]byte, error) { return Hex(d[:]).MarshalText() }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Digest) UnmarshalText(written []byte) error {
	var decoded Hex
	if decoded.UnmarshalText(written) != nil || len(decoded) != len(d) {
		return fmt.Errorf("%.80q is no SHA-256 hash", written)
	}
	*d = Digest(decoded)
	return nil
}

// An Event is one measured component.
type Event struct {
	Name   string `json:"name"`
	SHA256 Digest `json:"sha256"`
}

// A PCR is one register of the TPM, other than the event log's register.
type PCR struct {
	Index  uint8  `json:"index"`
	SHA256 Digest `json:"sha256"`
}

// Measurements are the state of a system, as found or as expected.
type Measurements struct {
	Events []Event `json:"events"`
	PCRs   []PCR   `json:"pcrs,omitempty"`
	// Apps are programs that may also run, after the expected events and under any name.
	Apps []Event `json:"apps,omitempty"`
}

// Describe converts log and pcrs to their JSON form.
func Describe(log measure.Events, pcrs keyproto.PCRs) (m Measurements) {
	for _, event := range log {
		m.Events = append(m.Events, Event{event.Name, Digest(event.Digest)})
	}
	for _, pcr := range pcrs {
		m.PCRs = append(m.PCRs, PCR{pcr.Index, Digest(pcr.Value)})
	}
	return m
}

// Log returns the events.
func (m *Measurements) Log() (log measure.Events) {
	for _, event := range m.Events {
		log = append(log, measure.Event{Name: event.Name, Digest: measure.Digest(event.SHA256)})
	}
	return log
}

// Registers returns the PCRs.
func (m *Measurements) Registers() (pcrs keyproto.PCRs) {
	for _, pcr := range m.PCRs {
		pcrs = append(pcrs, keyproto.PCR{Index: pcr.Index, Value: measure.Digest(pcr.SHA256)})
	}
	return pcrs
}

const quoteFormat = 1

// A Quote is a TPM's signed statement of some measurements. It can also serve as the expected measurements.
type Quote struct {
	Format int `json:"format"`
	Measurements
	Attested  Hex `json:"attested"`  // TPMS_ATTEST
	Signature Hex `json:"signature"` // TPMT_SIGNATURE
}

// NewQuote converts a quote from sealed memory to its JSON form.
func NewQuote(quote *keyproto.Quote) *Quote {
	return &Quote{quoteFormat, Describe(quote.Log, quote.PCRs), quote.Attested, quote.Signature}
}

// Read reads a quote, or measurements alone.
func Read(name string) (*Quote, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var quote Quote
	decoder := json.NewDecoder(transform.NewReader(io.LimitReader(file, maxDocument), unicode.BOMOverride(transform.Nop)))
	decoder.DisallowUnknownFields() // a misspelt expectation must not pass for none
	err = decoder.Decode(&quote)
	switch {
	case quote.Format > quoteFormat:
		return nil, fmt.Errorf("%s has format %d, and this release reads format %d", name, quote.Format, quoteFormat)
	case err != nil:
		return nil, fmt.Errorf("%s is not what 'tfs attest' writes: %w", name, err)
	case len(quote.Attested) > 0 && len(quote.Apps) > 0: // no signature covers the apps
		return nil, fmt.Errorf("%s is a quote, and so cannot allow apps", name)
	case len(quote.Events) == 0 || !quote.Registers().Valid():
		return nil, fmt.Errorf("%s needs events, and any PCRs in rising order below %d", name, keyproto.LogPCR)
	}
	return &quote, nil
}

// ForTools returns the files that tpm2_checkquote reads, by name, and its list of PCRs.
func (q *Quote) ForTools() (files map[string][]byte, selection string) {
	pcrs := q.Registers().With(q.Log())
	var values []byte
	for _, pcr := range pcrs {
		values = append(values, pcr.Value[:]...)
	}
	return map[string][]byte{"quote.msg": q.Attested, "quote.sig": q.Signature, "quote.pcrs": values}, "sha256:" + pcrs.String()
}
