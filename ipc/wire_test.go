package ipc

import (
	"bytes"
	"errors"
	"reflect"
	"testing"
)

type sample struct {
	small  uint8
	signed int64
	flag   bool
	key    [2]byte
	blob   []byte
	names  []string
}

func (m *sample) Wire(c *Codec) {
	Number(c, &m.small)
	Number(c, &m.signed)
	c.Bool(&m.flag)
	c.Array(m.key[:])
	c.Bytes(&m.blob)
	c.Strings(&m.names)
}

var filled = sample{200, -5, true, [2]byte{1, 2}, []byte{0, 9}, []string{"", "\xffa"}}

func TestRoundTrip(t *testing.T) {
	var got sample
	if err := Unmarshal(Marshal(&filled), &got); err != nil || !reflect.DeepEqual(got, filled) {
		t.Fatalf("%+v, %v", got, err)
	}
}

func TestDecoderRejectsWhatEncodersDoNotWrite(t *testing.T) {
	for name, data := range map[string][]byte{
		"nothing":           {},
		"padded number":     {0x80, 0, 0, 0, 1, 2, 0, 0},
		"number too large":  {0x80, 2, 0, 0, 1, 2, 0, 0},
		"truth value 2":     {0, 0, 2, 1, 2, 0, 0},
		"length past end":   {0, 0, 0, 1, 2, 9, 0},
		"negative length":   {0, 0, 0, 1, 2, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1, 0},
		"one byte too many": {0, 0, 0, 1, 2, 0, 0, 0},
	} {
		if err := Unmarshal(data, &sample{}); !errors.Is(err, ErrProtocol) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if err := Unmarshal([]byte{0, 0, 0, 1, 2, 0, 0}, &sample{}); err != nil {
		t.Errorf("the valid message that the others vary: %v", err)
	}
}

func FuzzOneValidEncoding(f *testing.F) {
	f.Add(Marshal(&filled))
	f.Fuzz(func(t *testing.T, data []byte) {
		var m sample
		if Unmarshal(data, &m) == nil && !bytes.Equal(Marshal(&m), data) {
			t.Fatalf("%x decodes to %+v, which encodes differently", data, m)
		}
	})
}
