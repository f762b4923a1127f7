package segments

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/tests/expect"
)

func (f *folder) keysNames() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(f.files)), func(name string) bool { return !strings.HasSuffix(name, ".keys") })
}

func wantKeys(t *testing.T, files *folder, slots string, wantsRival bool) {
	t.Helper()
	keys, hasRival, err := keysIn(configOf(files), must(listNames(files)))
	if err != nil || slots != "" && string(keys.Slots) != slots || hasRival != wantsRival {
		t.Errorf("found %q, a rival: %v, %v", keys.Slots, hasRival, err)
	}
}

func TestKeySlotsThatWereChangedApartAreReportedAndOldOnesThatComeBackAreNot(t *testing.T) {
	t.Parallel()
	for _, changes := range []int{1, 2, maxReplaced - 1} {
		files := newFolder()
		created(t, files, 1).Close()
		expect.NoError(t, setKeys(configOf(files), []byte("common")))
		apart, seen := files.clone(), files.clone()
		expect.NoError(t, setKeys(configOf(apart), []byte("theirs")))
		for range changes {
			expect.NoError(t, setKeys(configOf(files), []byte("ours")))
			maps.Copy(seen.files, files.files)
		}
		wantKeys(t, seen, "ours", false)
		maps.Copy(seen.files, apart.files)
		wantKeys(t, seen, "", true)

		s := must(open(configOf(seen), request{Key: testKey, Writable: true, GivesUpOthers: true}))
		expect.NoError(t, s.checkpointAs(Label{Sequence: s.Last.Sequence + 1}, []byte("adopted")))
		if s.Close(); len(seen.keysNames()) != 2 {
			t.Errorf("an adoption leaves %q", seen.keysNames())
		}
		maps.Copy(seen.files, apart.files)
		wantKeys(t, seen, "", false)
	}
}

func TestTheNextWriterReplacesALostCopyOfTheKeySlotsAndRemovesOldOnes(t *testing.T) {
	t.Parallel()
	for name, harm := range map[string]func(files, earlier *folder){
		"lost":         func(files, _ *folder) { delete(files.files, files.keysNames()[0]) },
		"brought back": func(files, earlier *folder) { maps.Copy(files.files, earlier.files) },
		"damaged":      func(files, _ *folder) { files.files[files.keysNames()[1]] = []byte("damaged") },
	} {
		files := newFolder()
		created(t, files, 1).Close()
		expect.NoError(t, setKeys(configOf(files), []byte("old")))
		earlier := files.clone()
		expect.NoError(t, setKeys(configOf(files), []byte("new")))
		harm(files, earlier)
		s := must(open(configOf(files), request{Key: testKey, Writable: true}))
		if expect.NoError(t, s.checkpointAs(Label{Sequence: s.Last.Sequence + 1}, []byte("next"))); name == "damaged" {
			expect.NoError(t, s.Compact())
		}
		s.Close()
		for _, lost := range files.keysNames() {
			rest := files.clone()
			delete(rest.files, lost)
			if wantKeys(t, rest, "new", false); earlier.files[lost] != nil {
				t.Errorf("%s: %s has stayed", name, lost)
			}
		}
	}
}

func FuzzKeysFile(f *testing.F) {
	f.Add((&keysFile{replaced: []edition{{1, 2}}, slots: []byte("slots")}).encode())
	f.Fuzz(func(t *testing.T, content []byte) {
		if len(content) > 4 { // or hardly any would get past the checksum
			content = le.AppendUint32(slices.Clone(content[:len(content)-4]), checksumOf(content[:len(content)-4]))
		}
		var file keysFile
		if file.decode(content) == nil && file.isWhole && !slices.Equal(file.encode(), content) {
			t.Errorf("%x is read as %+v", content, file)
		}
	})
}

func TestAChangeOfTheKeySlotsThatIsStillArrivingIsNotReplacedUnseen(t *testing.T) {
	t.Parallel()
	files := newFolder()
	created(t, files, 1).Close()
	expect.NoError(t, setKeys(configOf(files), []byte("common")))
	apart := files.clone()
	expect.NoError(t, setKeys(configOf(apart), []byte("theirs")))
	files.files[apart.keysNames()[0]] = nil
	expect.NoError(t, setKeys(configOf(files), []byte("ours")))
	wantKeys(t, files, "ours", false)
	maps.Copy(files.files, apart.files)
	wantKeys(t, files, "ours", true)
}
