package tpm

import (
	"bytes"
	"encoding/binary"
	"os"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// quoteThrough takes a quote of one PCR from swtpm. Each TPM2_Quote goes to send, which must return the response.
func quoteThrough(t *testing.T, pcr uint8, send func(chip transport.TPM, command []byte) []byte) (quote keyproto.Quote, err error) {
	rig.NewTPM(t).Use(func(chip transport.TPM) {
		ends := expect.Must(unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0))
		proxy := os.NewFile(uintptr(ends[1]), "proxy")
		defer proxy.Close()
		done := make(chan struct{})
		go func() {
			defer close(done)
			module := Module{Connect: func() (ipc.FD, error) { return ipc.FD(ends[0]), nil }}
			quote, err = module.Quote(&keyproto.QuoteRequest{Nonce: []byte("nonce"), PCRs: keyproto.PCRs{{Index: pcr}}}, measure.Events{{Name: "task fs"}})
		}()
		command := make([]byte, 4096)
		for size, err := proxy.Read(command); err == nil; size, err = proxy.Read(command) {
			if tpm2.TPMCC(binary.BigEndian.Uint32(command[6:])) == tpm2.TPMCCQuote {
				expect.Must(proxy.Write(send(chip, command[:size])))
			} else {
				expect.Must(proxy.Write(expect.Must(chip.Send(command[:size]))))
			}
		}
		<-done
	})
	return quote, err
}

func wantSignedPCRs(t *testing.T, quote keyproto.Quote, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	signed := expect.Must(expect.Must(tpm2.Unmarshal[tpm2.TPMSAttest](quote.Attested)).Attested.Quote())
	if !bytes.Equal(signed.PCRDigest.Buffer, quote.PCRs.With(quote.Log).Digest()) {
		t.Error("the quote lists other values than the TPM has signed, so no verifier would accept it")
	}
}

func TestAQuoteIsTakenAgainIfAPCRChangesMeanwhile(t *testing.T) {
	const imaPCR, changes = 10, 2
	attempts := 0
	quote, err := quoteThrough(t, imaPCR, func(chip transport.TPM, command []byte) []byte {
		if attempts++; attempts <= changes {
			digests := tpm2.TPMLDigestValues{Digests: []tpm2.TPMTHA{{HashAlg: tpm2.TPMAlgSHA256, Digest: make([]byte, 32)}}}
			expect.Must(tpm2.PCRExtend{PCRHandle: tpm2.AuthHandle{Handle: imaPCR, Auth: tpm2.PasswordAuth(nil)}, Digests: digests}.Execute(chip))
		}
		return expect.Must(chip.Send(command))
	})
	if wantSignedPCRs(t, quote, err); attempts != changes+1 {
		t.Errorf("%d changes have caused %d attempts", changes, attempts)
	}
}

func TestAQuoteIsSentAgainWhileTheTPMIsBusy(t *testing.T) {
	refusals := []tpm2.TPMRC{tpm2.TPMRCRetry, tpm2.TPMRCYielded, tpm2.TPMRCTesting}
	quote, err := quoteThrough(t, 7, func(chip transport.TPM, command []byte) []byte {
		if len(refusals) == 0 {
			return expect.Must(chip.Send(command))
		}
		defer func() { refusals = refusals[1:] }()
		return binary.BigEndian.AppendUint32([]byte{0x80, 1, 0, 0, 0, 10}, uint32(refusals[0])) // a header alone
	})
	wantSignedPCRs(t, quote, err)
}
