package credential

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"
	"golang.org/x/text/encoding/unicode"

	"github.com/trustedfs/trustedfs/tests/expect"
)

func saved(t *testing.T, name, content string) string {
	name = filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

func numberedKey(number byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{number}, ed25519.SeedSize))
}

func lineOf(key ssh.PublicKey) string {
	return strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))
}

func inPEM(label string, content []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: content}))
}

// envelope is an OpenSSH key of which only the part in the clear is real.
func envelope(cipher string, rounds uint32, public []byte) string {
	kdf := ssh.Marshal(struct {
		Salt   string
		Rounds uint32
	}{"salt", rounds})
	return inPEM("OPENSSH PRIVATE KEY", append([]byte(openSSHMagic), ssh.Marshal(struct {
		Cipher, KDF     string
		Options         []byte
		Keys            uint32
		Public, Private []byte
	}{cipher, "bcrypt", kdf, 1, public, make([]byte, 16)})...))
}

var (
	private      = string(pem.EncodeToMemory(expect.Must(ssh.MarshalPrivateKey(numberedKey(1), ""))))
	first, other = expect.Must(ssh.NewPublicKey(numberedKey(1).Public())), expect.Must(ssh.NewPublicKey(numberedKey(2).Public()))
	ecdsaPrivate = expect.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	onToken      = ssh.Marshal(struct{ Type, Key, Application string }{ssh.KeyAlgoSKED25519, string(numberedKey(1)[32:]), "ssh:"})
)

const putty = "PuTTY-User-Key-File-3: ssh-ed25519\nEncryption: none\nComment: x\nPublic-Lines: 1\nAAAA\nPrivate-Lines: 1\nSECRET\nPrivate-MAC: 00\n"

// asEditorsSave returns a text in each encoding and with each end of line.
func asEditorsSave(text string) []string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return []string{
		text, crlf, "\uFEFF" + crlf, strings.ReplaceAll(text, "\n", "\r"), strings.TrimSpace(text), "  " + strings.ReplaceAll(text, "\n", " \n\t"),
		expect.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)), expect.Must(unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(text)),
	}
}

func TestAPrivateKeyIsFoundHoweverItWasSaved(t *testing.T) {
	pkcs8 := inPEM("PRIVATE KEY", expect.Must(x509.MarshalPKCS8PrivateKey(numberedKey(1))))
	for _, key := range []string{private, pkcs8, envelope("aes256-cbc", 16, first.Marshal())} {
		for _, text := range append(asEditorsSave(key), "My key: "+key+"\nThe end", lineOf(first)+"\n"+key+key, inPEM("CERTIFICATE", nil)+key,
			strings.ReplaceAll(key, "\n", " "), strings.ReplaceAll(key, "\n", `\n`), "> "+strings.ReplaceAll(key, "\n", "\n> ")) {
			if got, isLocked, err := Identity(saved(t, "id", text)); err != nil || string(got) != key || isLocked != (key != private && key != pkcs8) {
				t.Errorf("%q: %v, %v", text, isLocked, err)
			}
		}
	}
}

func TestWhatIsNoUsableIdentityIsNamedWithItsRemedy(t *testing.T) {
	for text, want := range map[string]string{
		envelope("aes256-gcm@openssh.com", 16, first.Marshal()):                                  "cipher aes256-gcm@openssh.com",
		envelope("3des-cbc", 16, first.Marshal()):                                                "ssh-keygen -p -Z aes256-ctr",
		envelope("aes256-ctr", 5000, first.Marshal()):                                            "more than 2048 rounds",
		envelope("aes256-ctr", 16, onToken):                                                      "security token",
		string(pem.EncodeToMemory(expect.Must(ssh.MarshalPrivateKey(ecdsaPrivate, "")))):         "type ecdsa-sha2-nistp256",
		inPEM("PRIVATE KEY", expect.Must(x509.MarshalPKCS8PrivateKey(ecdsaPrivate))):             "type ECDSA",
		inPEM("RSA PRIVATE KEY", nil):                                                            "type RSA",
		inPEM("ENCRYPTED PRIVATE KEY", nil):                                                      "openssl pkey",
		private + inPEM("PRIVATE KEY", expect.Must(x509.MarshalPKCS8PrivateKey(numberedKey(2)))): "several",
		private[:200]:                 "cut short",
		private[:100] + private[171:]: "damaged",
		putty:                         "puttygen",
		strings.Replace(putty, "ssh-ed25519", "ssh-rsa", 1): "type ssh-rsa",
		"AGE-SECRET-KEY-1SECRET":                            "type age",
		lineOf(first):                                       "is a public key",
		"":                                                  "holds no private key",
		"-\x00-\x00":                                        "UTF-16",
	} {
		if _, _, err := Identity(saved(t, "id.pub", text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q for %q: %v", want, text, err)
		}
	}
}

func TestEachEntryOfAListOfKeysIsTakenOrNamed(t *testing.T) {
	certificate := &ssh.Certificate{Key: first, CertType: ssh.UserCert, ValidPrincipals: []string{"me"}}
	if err := certificate.SignCert(rand.Reader, expect.Must(ssh.NewSignerFromKey(ecdsaPrivate))); err != nil {
		t.Fatal(err)
	}
	encode, ecdsaLine := base64.StdEncoding.EncodeToString, lineOf(expect.Must(ssh.NewPublicKey(&ecdsaPrivate.PublicKey)))
	rfc4716 := "---- BEGIN SSH2 PUBLIC KEY ----\nComment: \"desk\"\n" + encode(first.Marshal())[:40] + "\n" + encode(first.Marshal())[40:] + "\n---- END SSH2 PUBLIC KEY ----\n"
	cutPrivate, _, _ := strings.Cut(private, "-----END")
	for text, want := range map[string]string{
		"# team\n\n" + lineOf(first) + " a b\n" + lineOf(first): `:3: ssh-ed25519 "a b" first`,
		`no-pty,command="echo \"a b\"" ` + lineOf(first):        `:1: ssh-ed25519 first`,
		lineOf(certificate):                   `:1: ssh-ed25519-cert-v01@openssh.com first`,
		rfc4716:                               `:1: ssh-ed25519 "desk" first`,
		strings.Split(rfc4716, "---- END")[0]: `:1: ssh-ed25519 "desk" first`,
		inPEM("PUBLIC KEY", expect.Must(x509.MarshalPKIXPublicKey(numberedKey(1).Public()))): `:1: ssh-ed25519 first`,
		ecdsaLine + " old":                           `:1: ecdsa-sha2-nistp256 "old" other type`,
		ssh.KeyAlgoSKED25519 + " " + encode(onToken): `:1: sk-ssh-ed25519@openssh.com other type`,
		"ssh-dss " + encode(ssh.Marshal(struct{ A, B string }{"ssh-dss", "x"})): `:1: ssh-dss other type`,
		"cert-authority " + lineOf(first):                                       `:1: ssh-ed25519 first problem`,
		"@revoked * " + lineOf(first):                                           `:1: ssh-ed25519 first problem`,
		"age1" + strings.Repeat("q", 58):                                        `:1: age problem`,
		lineOf(first)[:60] + " cut":                                             `:1: ssh-ed25519 "cut" problem`,
		"ssh-rsa " + encode(first.Marshal()):                                    `:1: ssh-rsa problem`,
		lineOf(expect.Must(ssh.NewPublicKey(make(ed25519.PublicKey, 32)))):      `:1: ssh-ed25519 problem`,
		ecdsaLine + " a" + lineOf(first):                                        `:1: ecdsa-sha2-nistp256 "assh-ed25519" other type|:1 problem`,
		`"` + lineOf(first) + `", ` + ecdsaLine:                                 `:1: ecdsa-sha2-nistp256 other type|:1 problem`,
		strings.Split(rfc4716, "---- END")[0] + "old: " + ecdsaLine:             `:1: ssh-ed25519 "desk" first|:1 problem`,
		lineOf(first) + "\n@revoked * " + lineOf(first):                         `:2: ssh-ed25519 first problem`,
		"SECRET":                               `:1 problem`,
		lineOf(first) + " a" + private:         `:1 problem|:1: ssh-ed25519 "a" first`,
		cutPrivate:                             `:1 problem`,
		putty:                                  `:1 problem`,
		strings.Split(putty, "Private-MAC")[0]: `:1 problem`,
		"AGE-SECRET-KEY-1SECRET":               `:1 problem`,
	} {
		text = strings.TrimSuffix(text, "\n") + "\n"
		want += fmt.Sprintf("|:%d: ssh-ed25519 other", strings.Count(text, "\n")+1) // no entry may hide the next
		for _, text := range asEditorsSave(text + lineOf(other) + "\n") {
			var got []string
			for _, key := range expect.Must(KeyList(saved(t, "keys", text))) {
				got = append(got, key.In("")+describe(key))
			}
			if strings.Join(got, "|") != want {
				t.Errorf("%q gives %q, want %q", text, got, want)
			}
		}
	}
}

func describe(key ListedKey) (words string) {
	if key.Key != nil {
		words = map[string]string{ssh.FingerprintSHA256(first): " first", ssh.FingerprintSHA256(other): " other"}[key.Key.Fingerprint().String()]
	}
	switch {
	case key.IsOtherType:
		words += " other type"
	case key.Problem != "":
		words += " problem"
	}
	return words
}
