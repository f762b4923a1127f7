package credential

import (
	"cmp"
	"crypto/ed25519"
	"crypto/x509"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"filippo.io/age/agessh"
	"golang.org/x/crypto/ssh"

	"github.com/trustedfs/trustedfs/servers/share/shareproto"
)

// A ListedKey is an entry of a list of public keys. It never holds a part of a private key, or of a line that was not understood.
type ListedKey struct {
	Line          int
	Type, Comment string
	// Key is the entry's Ed25519 key, if it has one.
	Key *shareproto.PublicKey
	// Problem says why the entry is not to be given a grant, and what to do about that.
	Problem string
	// IsOtherType says that the entry was understood, and that no member can have such a key.
	IsOtherType bool

	isRevoked bool
}

// AgeRecipient is the type of a public key of age.
const AgeRecipient = "age"

// In names the entry of a file.
func (k ListedKey) In(file string) string {
	const maxComment = 80
	name := fmt.Sprintf("%s:%d", file, k.Line)
	if k.Type != "" {
		name += ": " + k.Type
	}
	if k.Comment != "" {
		name += fmt.Sprintf(" %.*q", maxComment, k.Comment)
	}
	return name
}

// KeyList returns the entries of a .pub, authorized_keys or like file, in order, and each usable key once.
func KeyList(name string) ([]ListedKey, error) {
	text, err := readText(name, 4<<20)
	keys, isListed := parseKeyList(text), map[shareproto.PublicKey]bool{}
	for _, k := range keys {
		if k.isRevoked && k.Key != nil { // which outweighs a plain entry, as in OpenSSH
			isListed[*k.Key] = true
		}
	}
	return slices.DeleteFunc(keys, func(k ListedKey) bool {
		if k.Key == nil || k.Problem != "" {
			return false
		}
		isRepeated := isListed[*k.Key]
		isListed[*k.Key] = true
		return isRepeated
	}), err
}

const (
	askForKey   = "ask for a key from " + makeKey
	notAKey     = "this is no public key, or a damaged one; a key is one line that begins with ssh-ed25519, and a remark begins with #"
	keepPrivate = "this is a private key, which its holder must keep secret; "
	// blockLines are headers and base64. So a block that is cut short ends before the next key.
	blockLines = `(?:[ \t>]*(?:[A-Za-z][\w-]*:(?:.*\\\n)*.*|[A-Za-z0-9+/=]*)[ \t]*(?:\n|\z))*`
)

var (
	pemBlock     = regexp.MustCompile(`-----BEGIN ([A-Z0-9 ]+)-----(` + blockLines + `(?:[\w+/=\\ \t>]*-----END [A-Z0-9 ]+-----)?)`)
	rfc4716Block = regexp.MustCompile(`---- BEGIN SSH2 PUBLIC KEY ----(` + blockLines + `)(?:[ \t>]*---- END SSH2 PUBLIC KEY ----)?`)
	puttyKey     = regexp.MustCompile(`PuTTY-User-Key-File-\d+: *(\S*)` + blockLines)
	remark       = regexp.MustCompile(`(?m)^[ \t]*#.*`)
	keyType      = regexp.MustCompile(`^(ssh|ecdsa|sk)-[a-z0-9@.-]{1,60}$`)
	ageRecipient = regexp.MustCompile(`^age1[a-z0-9]{20,}`)
	encodedKey   = regexp.MustCompile(`AAAA[A-Za-z0-9+/]{40,}={0,2}`)
)

func parseKeyList(text string) (keys []ListedKey) {
	text = remark.ReplaceAllString(text, "")
	// What spans lines is cut out first, so that no part of a private key passes for a comment.
	cut := func(pattern *regexp.Regexp, parse func(match []string) []ListedKey) {
		var rest strings.Builder
		line, end := 1, 0
		for _, at := range pattern.FindAllStringIndex(text, -1) {
			before, block := text[end:at[0]], text[at[0]:at[1]]
			line += strings.Count(before, "\n")
			for _, key := range parse(pattern.FindStringSubmatch(block)) {
				key.Line = line
				keys = append(keys, key)
			}
			rest.WriteString(before + strings.Repeat("\n", strings.Count(block, "\n")))
			line, end = line+strings.Count(block, "\n"), at[1]
		}
		text = rest.String() + text[end:]
	}
	cut(pemBlock, func(match []string) []ListedKey { return []ListedKey{parsePEM(match[1], match[2])} })
	cut(puttyKey, func([]string) []ListedKey {
		return []ListedKey{{Problem: keepPrivate + "'puttygen FILE -L' prints the public key"}}
	})
	cut(ageKey, func([]string) []ListedKey { return []ListedKey{{Problem: keepPrivate + askForKey}} })
	cut(rfc4716Block, func(match []string) []ListedKey { return parseRFC4716(match[1]) })
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line != "" {
			for _, key := range parseLine(line) {
				key.Line = i + 1
				keys = append(keys, key)
			}
		}
	}
	slices.SortStableFunc(keys, func(a, b ListedKey) int { return cmp.Compare(a.Line, b.Line) })
	return keys
}

func parsePEM(label, rest string) ListedKey {
	switch {
	case label == "OPENSSH PRIVATE KEY":
		return ListedKey{Problem: keepPrivate + "give its .pub file, or what 'ssh-keygen -y -f FILE' prints"}
	case strings.Contains(label, "PRIVATE"):
		return ListedKey{Problem: keepPrivate + "'openssl pkey -in FILE -pubout' prints the public key"}
	}
	body, _, _ := strings.Cut(rest, "-----END")
	decoded, _ := decodeBase64(body) // then it does not parse
	parsed, _ := x509.ParsePKIXPublicKey(decoded)
	if key, err := ssh.NewPublicKey(parsed); err == nil {
		return parseKey(key.Marshal(), "")
	}
	return ListedKey{Type: label, Problem: "this block holds no SSH key; " + askForKey}
}

func parseRFC4716(block string) []ListedKey {
	var body, comment, headers string
	for line := range strings.Lines(strings.ReplaceAll(block, "\\\n", "")) {
		if header, value, isHeader := strings.Cut(strings.TrimSpace(line), ":"); !isHeader {
			body += line
		} else if strings.EqualFold(header, "Comment") {
			comment = strings.Trim(value, ` "`)
		} else {
			headers += line
		}
	}
	decoded, err := decodeBase64(body)
	if err != nil {
		return []ListedKey{{Problem: notAKey}}
	}
	return withSecondKey(parseKey(decoded, comment), headers)
}

// parseLine returns a second entry if the line has another key, as after joining files that lack a last line feed.
func parseLine(line string) []ListedKey {
	if ageRecipient.MatchString(line) {
		return []ListedKey{{Type: AgeRecipient, Problem: "a share cannot use a recipient of age, which cannot sign; " + askForKey}}
	}
	marker := ""
	if line[0] == '@' { // as in known_hosts
		marker = strings.Fields(line)[0]
	}
	var key ListedKey
	parsed, comment, options, _, err := ssh.ParseAuthorizedKey([]byte(strings.TrimPrefix(line, marker)))
	if err == nil {
		key = parseKey(parsed.Marshal(), comment)
	} else {
		key = parseUnknown(line)
	}
	if marker != "" || slices.ContainsFunc(options, func(option string) bool { return strings.EqualFold(option, "cert-authority") }) {
		key.Problem = cmp.Or(key.Problem, "this is marked as an authority's key or as revoked, and is no person's key; list each person's own key")
	}
	key.isRevoked = marker == "@revoked"
	return withSecondKey(key, strings.Join(options, ","))
}

// withSecondKey adds an entry for a key in the comment of another, or in the text around it, so that no revocation overlooks it.
func withSecondKey(key ListedKey, around string) []ListedKey {
	if at := encodedKey.FindStringIndex(key.Comment); at != nil {
		key.Comment = strings.TrimSpace(key.Comment[:at[0]])
	} else if !encodedKey.MatchString(around) {
		return []ListedKey{key}
	}
	return []ListedKey{key, {Problem: "this entry has a second key; put each key on a line of its own"}}
}

// parseUnknown names the type of a key that is damaged, or too old or too new for x/crypto.
func parseUnknown(line string) ListedKey {
	fields := strings.Fields(line)
	i := slices.IndexFunc(fields[:len(fields)-1], keyType.MatchString)
	if i < 0 {
		return ListedKey{Problem: notAKey}
	}
	key := ListedKey{Type: fields[i], Comment: strings.Join(fields[i+2:], " "), Problem: notAKey}
	if decoded, err := decodeBase64(fields[i+1]); err == nil && typeOf(decoded) == key.Type && !strings.HasPrefix(key.Type, ssh.KeyAlgoED25519) &&
		!encodedKey.MatchString(strings.Join(fields[:i], " ")) {
		key.Problem, key.IsOtherType = otherTypeProblem(key.Type), true
	}
	return key
}

func otherTypeProblem(kind string) string {
	if strings.HasPrefix(kind, "sk-") {
		return "a key on a security token cannot decrypt; " + askForKey
	}
	return "a share takes only Ed25519 keys; " + askForKey
}

// parseKey takes a certificate for the key in it.
func parseKey(encoded []byte, comment string) ListedKey {
	parsed, err := ssh.ParsePublicKey(encoded)
	if err != nil {
		return ListedKey{Problem: notAKey}
	}
	listed := ListedKey{Type: parsed.Type(), Comment: comment}
	if certificate, isOne := parsed.(*ssh.Certificate); isOne {
		parsed = certificate.Key
	}
	if parsed.Type() != ssh.KeyAlgoED25519 {
		listed.Problem, listed.IsOtherType = otherTypeProblem(parsed.Type()), true
		return listed
	}
	recipient, err := agessh.NewEd25519Recipient(parsed)
	if err == nil {
		_, err = recipient.Wrap(make([]byte, 16)) // which refuses points of low order
	}
	if err != nil {
		listed.Problem = "this key is damaged, and nothing can be encrypted to it; ask its holder to send it again"
		return listed
	}
	listed.Key = new(shareproto.PublicKey(parsed.(ssh.CryptoPublicKey).CryptoPublicKey().(ed25519.PublicKey)))
	return listed
}
