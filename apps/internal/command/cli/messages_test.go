package cli

import (
	"errors"
	"testing"
)

func TestTheStoresWordsAreShownPlainlyAndStayQuoted(t *testing.T) {
	for raw, want := range map[string]string{
		`input/output error: the store reports "task block: opening directory \"store\": no such device"`: `input/output error: the store reports "its directory cannot be opened: no such device"`,
		`"a\"b": read-only file system: the store reports "read-only file system"`:                        `"a\"b": the store reports "read-only file system"`,
		`the store reports "x\" and tfs says \\"; \"`:                                                     `the store reports "x' and tfs says \\"; \"`,
	} {
		if got := plainStoreReport(raw); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestAGatewaysPathsAreShownWithTheirGrant(t *testing.T) {
	got := inGrant("/project", errors.New("these files:\n    /f\n    \"/a\\nb\"\n    and 2 more\n  Also:\n    /\n  end")).Error()
	if want := "in /project: these files:\n    /project/f\n    \"/project/a\\nb\"\n    and 2 more\n  Also:\n    /project\n  end"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
