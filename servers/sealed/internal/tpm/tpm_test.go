package tpm

import (
	"bytes"
	"encoding/hex"
	"errors"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func newModule(t *testing.T) (*Module, *rig.TPM) {
	chip := rig.NewTPM(t)
	return &Module{Connect: func() (ipc.FD, error) { return system.OpenTPM(chip.Socket) }}, chip
}

func valueOf(counter Index) uint64 {
	_, value, err := counter.Read()
	return expect.Must(value, err)
}

var log = measure.Events{{Name: "task fs", Digest: measure.Digest{1}}}

func TestAuthorisationsMayHoldZeros(t *testing.T) {
	m, _ := newModule(t)
	policy := expect.Must(m.NewPolicy(nil, log))
	for _, zero := range []int{0, 15, 31} {
		auth := bytes.Repeat([]byte{7}, 32)
		auth[zero] = 0
		if data, err := m.Unseal(&policy, log, expect.Must(m.Seal(&policy, auth, []byte("data"))), auth); err != nil || string(data) != "data" {
			t.Errorf("a zero at %d: %q, %v", zero, data, err)
		}
		if err := (Index{m, [16]byte(auth), auth}).Define(); err != nil {
			t.Errorf("a zero at %d: %v", zero, err)
		}
	}
}

func TestATPMWithoutTheSHA256BankIsRefusedBeforeAnythingIsSealed(t *testing.T) {
	m, chip := newModule(t)
	chip.Use(func(tpm transport.TPM) {
		const allocateNone = "8002000000250000012b" + "4000000c" + "00000009400000090000000000" + "00000001000b03000000" // go-tpm lacks TPM2_PCR_Allocate
		expect.Must(tpm.Send(expect.Must(hex.DecodeString(allocateNone))))
	})
	chip.PowerOff()
	chip.PowerOn()
	if _, err := m.NewPolicy(nil, log); err == nil || !strings.Contains(err.Error(), "no PCR 23 with SHA-256") {
		t.Error(err)
	}
}

func TestACounterThatIsMadeAgainDoesNotGoBack(t *testing.T) {
	m, _ := newModule(t)
	counter := Index{m, [16]byte{1}, []byte("ours")}
	expect.Must(0, counter.Define())
	first := valueOf(counter)
	expect.Must(0, counter.Increment(first))
	if err := counter.Increment(first); !errors.Is(err, ipc.ErrFreshness) {
		t.Error("a step was taken twice: ", err)
	}
	expect.Must(0, errors.Join(counter.Undefine(), Index{m, counter.Label, []byte("theirs")}.Define()))
	if _, _, err := counter.Read(); !errors.Is(err, ErrNoIndex) {
		t.Error("another's counter is taken for ours: ", err)
	}
	expect.Must(0, errors.Join(counter.Undefine(), counter.Define()))
	if again := valueOf(counter); again <= first+1 {
		t.Errorf("it was at %d, and is at %d", first+1, again)
	}
}

func TestCountersThatWantOnePlaceBothGetOne(t *testing.T) {
	m, _ := newModule(t)
	one, other := Index{m, [16]byte{1}, []byte("one")}, Index{m, [16]byte{1}, []byte("other")}
	other.Label[15] = 2
	expect.Must(0, errors.Join(one.Define(), other.Define()))
	before := valueOf(one)
	expect.Must(0, other.Increment(valueOf(other)))
	if valueOf(one) != before || expect.Must(one.Handle()) == expect.Must(other.Handle()) {
		t.Error("they share a counter")
	}
}

func TestWhatKilledProgramsHaveLeftIsFlushed(t *testing.T) {
	m, chip := newModule(t)
	chip.Use(func(tpm transport.TPM) {
		for err := error(nil); err == nil; {
			_, err = tpm2.CreatePrimary{PrimaryHandle: tpm2.TPMRHOwner, InPublic: tpm2.New2B(tpm2.ECCSRKTemplate)}.Execute(tpm)
		}
		for err := error(nil); err == nil; {
			_, _, err = tpm2.HMACSession(tpm, tpm2.TPMAlgSHA256, nonceSize)
		}
	})
	if _, err := m.NewPolicy(nil, log); err != nil {
		t.Error(err)
	}
}
