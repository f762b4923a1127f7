package running

import (
	"os"
	"testing"
)

func TestOnlyTheHolderOfARecordIsConfirmed(t *testing.T) {
	var record Record
	own := System{Store: []byte("/store"), Command: os.Getpid()}
	if err := record.Announce(t.TempDir(), own); err != nil {
		t.Fatal(err)
	}
	if err := own.Confirm(); err != nil {
		t.Error(err)
	}
	if (System{Store: []byte("/other"), Command: os.Getpid()}).Confirm() == nil {
		t.Error("confirmed for another store")
	}
	if record.Withdraw(); own.Confirm() == nil {
		t.Error("confirmed after it was withdrawn")
	}
}
