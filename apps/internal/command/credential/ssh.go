package credential

import (
	"bytes"
	"cmp"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
)

// readText takes a file as any editor may have saved it.
func readText(name string, limit int64) (string, error) {
	file, err := os.Open(name)
	if err != nil {
		return "", err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), limit+1))
	switch {
	case err != nil:
		return "", err
	case int64(len(text)) > limit:
		return "", exit.UsageError(name + " is too large for a file of keys")
	case bytes.IndexByte(text, 0) >= 0:
		return "", exit.UsageError(name + " is not text in UTF-8, or in UTF-16 with a byte-order mark; save the key as text in UTF-8")
	}
	// Joining files leaves byte-order marks inside, and web pages give spaces that do not break.
	return strings.NewReplacer("\r\n", "\n", "\r", "\n", "\uFEFF", "", "\u00A0", " ").Replace(string(text)), nil
}

const (
	makeKey = "'ssh-keygen -t ed25519'"
	// openSSHMagic and the limit on rounds are those of x/crypto/ssh, with which the share's task opens the key.
	openSSHMagic = "openssh-key-v1\x00"
	maxRounds    = 2048
)

var (
	openableCiphers = []string{"none", "aes256-ctr", "aes256-cbc"}

	privateBlock = regexp.MustCompile(`(?s)-----BEGIN ((?:[A-Z0-9]+ )*PRIVATE KEY)-----(.*?)(-----END [A-Z0-9 ]+-----|\z)`)
	ageKey       = regexp.MustCompile(`AGE-(?:SECRET-KEY|PLUGIN)-\S*`)
	// padding is what indenting, quoting in a mail, or passing through a variable puts into a block.
	padding   = regexp.MustCompile(`\\[rn]|[\s>]`)
	plainWord = regexp.MustCompile(`^[\w/][\w./@+-]*$`)
)

// shellWord quotes a file's name for a command that the user is to run.
func shellWord(name string) string {
	if plainWord.MatchString(name) {
		return name
	}
	return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
}

func decodeBase64(body string) ([]byte, error) {
	return base64.StdEncoding.DecodeString(padding.ReplaceAllString(body, ""))
}

// Identity returns the private key in a file in a form that the share's task reads, and whether that needs a passphrase.
func Identity(name string) (keyFile []byte, isLocked bool, err error) {
	text, err := readText(name, 64<<10)
	if err != nil {
		return nil, false, err
	}
	refusal := ""
	for _, block := range privateBlock.FindAllStringSubmatch(text, -1) {
		key, locks, why := readPrivateBlock(shellWord(name), block[1], block[2], block[3] != "")
		switch {
		case why != "":
			refusal = cmp.Or(refusal, why)
		case keyFile != nil && !bytes.Equal(key, keyFile):
			return nil, false, exit.UsageError(name + " holds several Ed25519 keys; put the one to use into a file of its own")
		default:
			keyFile, isLocked = key, locks
		}
	}
	if keyFile == nil {
		return nil, false, exit.UsageError(name + " " + cmp.Or(refusal, whyNoIdentity(name, text)))
	}
	return keyFile, isLocked, nil
}

func otherType(kind string) string {
	if strings.HasPrefix(kind, "sk-") {
		kind += ", which lies on a security token and cannot decrypt"
	}
	return "is a key of the type " + kind + ".\n  A share takes only plain Ed25519 keys; make one with " + makeKey
}

const damagedKey = "is a private key that is damaged or cut short; copy it again, from its BEGIN line to its END line"

// readPrivateBlock returns a key in PEM, or else the end of a sentence about the file.
func readPrivateBlock(file, label, body string, isEnded bool) (keyFile []byte, isLocked bool, refusal string) {
	decoded, err := decodeBase64(body)
	keyFile = pem.EncodeToMemory(&pem.Block{Type: label, Bytes: decoded})
	switch {
	case label == "ENCRYPTED PRIVATE KEY":
		return nil, false, "is a key in PKCS #8 with a passphrase, which a share cannot open.\n  If it is an Ed25519 key, this command writes it without a passphrase: " +
			"(umask 077; openssl pkey -in " + file + " -out NEWFILE)"
	case label != "PRIVATE KEY" && label != "OPENSSH PRIVATE KEY":
		return nil, false, otherType(strings.TrimSuffix(label, " PRIVATE KEY"))
	case err != nil || !isEnded || len(decoded) > 16<<10:
		return nil, false, damagedKey
	case label == "OPENSSH PRIVATE KEY":
		if isLocked, refusal = readEnvelope(file, decoded); isLocked || refusal != "" {
			return keyFile, isLocked, refusal
		}
	}
	switch parsed, _ := ssh.ParseRawPrivateKey(keyFile); parsed.(type) {
	case ed25519.PrivateKey, *ed25519.PrivateKey:
		return keyFile, false, ""
	case *rsa.PrivateKey:
		return nil, false, otherType("RSA")
	case *ecdsa.PrivateKey:
		return nil, false, otherType("ECDSA")
	case *ecdh.PrivateKey:
		return nil, false, otherType("X25519")
	}
	return nil, false, damagedKey
}

// readEnvelope reads the part of an OpenSSH key that is not encrypted, so that no passphrase is asked for in vain.
func readEnvelope(file string, decoded []byte) (isLocked bool, refusal string) {
	var envelope struct {
		Cipher, KDF string
		KDFOptions  []byte
		Keys        uint32
		Public      []byte
		Private     []byte
		Tag         []byte `ssh:"rest"`
	}
	var kdf struct {
		Salt   []byte
		Rounds uint32
	}
	rest, isOpenSSH := bytes.CutPrefix(decoded, []byte(openSSHMagic))
	if !isOpenSSH || ssh.Unmarshal(rest, &envelope) != nil || typeOf(envelope.Public) == "" {
		return false, damagedKey
	}
	isLocked = envelope.Cipher != "none"
	relock := ", which a share cannot open.\n  This command locks the same key in a way that a share can open: ssh-keygen -p -Z aes256-ctr -a 100 -f " + file
	switch kind := typeOf(envelope.Public); {
	case kind != ssh.KeyAlgoED25519:
		return false, otherType(kind)
	case isLocked && (envelope.KDF != "bcrypt" || ssh.Unmarshal(envelope.KDFOptions, &kdf) != nil || !algorithmName.MatchString(envelope.Cipher)):
		return false, damagedKey
	case !slices.Contains(openableCiphers, envelope.Cipher):
		return false, "is locked with the cipher " + envelope.Cipher + relock
	case kdf.Rounds > maxRounds:
		return false, fmt.Sprintf("is locked with more than %d rounds%s", maxRounds, relock)
	}
	return isLocked, ""
}

var algorithmName = regexp.MustCompile(`^[a-z0-9][a-z0-9@.-]{0,63}$`)

// typeOf returns the type of a public key in SSH's wire format, even if x/crypto does not know the type.
func typeOf(encoded []byte) string {
	var key struct {
		Type string
		Rest []byte `ssh:"rest"`
	}
	if ssh.Unmarshal(encoded, &key) != nil || !algorithmName.MatchString(key.Type) {
		return ""
	}
	return key.Type
}

// whyNoIdentity is for a file without a private key in PEM.
func whyNoIdentity(name, text string) string {
	putty := puttyKey.FindStringSubmatch(text)
	switch {
	case putty != nil && putty[1] != ssh.KeyAlgoED25519 && algorithmName.MatchString(putty[1]):
		return otherType(putty[1])
	case putty != nil:
		return "is a key in PuTTY's format.\n  Export it with Conversions in PuTTYgen, or run: puttygen " + shellWord(name) + " -O private-openssh -o NEWFILE"
	case ageKey.MatchString(text):
		return otherType("age")
	case !slices.ContainsFunc(parseKeyList(text), func(k ListedKey) bool { return k.Type != "" }):
		return "holds no private key; " + makeKey + " makes one"
	case strings.HasSuffix(name, ".pub"):
		return "is a public key; the identity is the private key, which is usually " + strings.TrimSuffix(strings.TrimSuffix(name, ".pub"), "-cert")
	}
	return "is a public key; the identity is the private key, such as ~/.ssh/id_ed25519"
}
