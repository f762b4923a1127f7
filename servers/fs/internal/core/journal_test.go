package core

import (
	"bytes"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
)

// These are decoded only once they are authenticated, and must still be strict.
func FuzzStoredRecordsHaveOneEncoding(f *testing.F) {
	for kind := range opPunch + 1 {
		f.Add(ipc.Marshal(&operation{kind: kind, at: Place{Base: 1, Path: "name"}, links: make([]crypt.Link, 1)}))
	}
	f.Add(ipc.Marshal(&transaction{journal: journal{records: [][]byte{{1}}}}))
	f.Add(ipc.Marshal(&checkpointRecord{history: make(history, 2)}))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, record := range []ipc.Message{&operation{}, &transaction{}, &checkpointRecord{}} {
			if ipc.Unmarshal(data, record) == nil && !bytes.Equal(ipc.Marshal(record), data) {
				t.Fatalf("%x is a second encoding of %+v", data, record)
			}
		}
	})
}
