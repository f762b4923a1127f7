package credential

import (
	"archive/zip"
	"bytes"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"

	"github.com/trustedfs/trustedfs/ipc"
)

const (
	maxNote = 16 << 20
	// keyStart is "TFS1" as [base32Letters] has it. Then come the master secret and its checksum, in base32.
	keyStart   = "TFSI"
	keyLetters = 56
	secretSize = 32
	// maxKeySpan is how much of a pipe is looked at again after each line.
	maxKeySpan = 1 << 10
)

// markup matches what HTML, XML, RTF, JSON and quoted-printable mail put between the letters of a text.
var markup = regexp.MustCompile(`<[^<>]*>|&#?\w+;|\\'[0-9a-f]{2}|\\[nrt]\b|\\u[0-9a-f]{4}|\\[a-z]+-?\d*|=[0-9A-F]{2}`)

// base32Letters drops all but letters and digits, and so reads any encoding that has ASCII's. Digits that base32 lacks become the letters that they look like.
func base32Letters(note []byte) []byte {
	letters := make([]byte, 0, len(note))
	for _, c := range note {
		switch {
		case c == '0' || c == '1' || c == '8':
			letters = append(letters, map[byte]byte{'0': 'O', '1': 'I', '8': 'B'}[c])
		case 'a' <= c && c <= 'z':
			letters = append(letters, c-'a'+'A')
		case 'A' <= c && c <= 'Z' || '2' <= c && c <= '9':
			letters = append(letters, c)
		}
	}
	return letters
}

func hasChecksum(letters []byte) bool {
	decoded, err := base32.StdEncoding.AppendDecode(nil, letters)
	defer clear(decoded)
	if err != nil || len(decoded) < secretSize {
		return false
	}
	hashed := append([]byte("trustedfs/1 recovery\x00"), decoded[:secretSize]...)
	defer clear(hashed)
	checksum := sha256.Sum256(hashed)
	return bytes.HasPrefix(checksum[:], decoded[secretSize:])
}

// A search gathers the different keys of a note.
type search struct {
	keys     [][]byte
	hasStart bool
}

func (s *search) scan(note []byte) {
	for _, text := range [][]byte{note, markup.ReplaceAll(note, nil)} {
		letters := base32Letters(text)
		for _, rest, isFound := bytes.Cut(letters, []byte(keyStart)); isFound; _, rest, isFound = bytes.Cut(rest, []byte(keyStart)) {
			if s.hasStart = true; len(rest) < keyLetters || !hasChecksum(rest[:keyLetters]) {
				continue
			}
			if key := append([]byte(keyStart), rest[:keyLetters]...); !slices.ContainsFunc(s.keys, func(known []byte) bool { return bytes.Equal(known, key) }) {
				s.keys = append(s.keys, key)
			}
		}
		clear(letters)
	}
}

// scanDocument reads the text of a word processor's file, if the note is one.
func (s *search) scanDocument(note []byte) {
	archive, err := zip.NewReader(bytes.NewReader(note), int64(len(note)))
	if err != nil {
		return
	}
	for _, name := range []string{"word/document.xml", "content.xml"} {
		if part, err := archive.Open(name); err == nil {
			text, _ := io.ReadAll(io.LimitReader(part, maxNote)) // a damaged one may still have the key
			s.scan(text)
			clear(text)
		}
	}
}

// scanPipe reads no further than the line that ends the first key, since what follows may be data for the volume.
func (s *search) scanPipe(pipe io.Reader) error {
	var note []byte
	defer func() { clear(note) }()
	for next := make([]byte, 1); len(s.keys) == 0 && len(note) < maxKeySpan<<10; {
		n, err := pipe.Read(next)
		if note = append(note, next[:n]...); err != nil || next[0] == '\n' {
			s.scan(note[max(len(note)-maxKeySpan, 0):])
		}
		if errors.Is(err, io.EOF) {
			s.scan(note)
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}

// RecoveryKeys returns the recovery keys that a file holds anywhere in its text. It fails if there is none.
func RecoveryKeys(name string) ([][]byte, error) {
	file, err := open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var s search
	if err := s.scanFile(file, name == standardInput); err != nil {
		return nil, err
	}
	switch {
	case len(s.keys) > 0:
		return s.keys, nil
	case s.hasStart:
		return nil, fmt.Errorf("%w: the recovery key is mistyped in %s", ipc.ErrDenied, file.Name())
	}
	return nil, fmt.Errorf("%w: what %s holds is not a recovery key, which begins with TFS1-. If the file is a PDF or a picture, copy the key into a text file", ipc.ErrDenied, file.Name())
}

func (s *search) scanFile(file *os.File, mayHoldData bool) error {
	if info, err := file.Stat(); err != nil || mayHoldData || !info.Mode().IsRegular() {
		return s.scanPipe(file)
	}
	note, err := io.ReadAll(io.LimitReader(file, maxNote))
	defer clear(note)
	s.scan(note)
	s.scanDocument(note)
	return err
}
