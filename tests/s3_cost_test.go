package tests

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/tests/fakes3"
)

// BenchmarkWhatS3IsAsked gives the figures of docs/performance.md. Run it with -benchtime 1x -v.
func BenchmarkWhatS3IsAsked(b *testing.B) {
	needFUSE(b)
	service := fakes3.Start(b)
	m := onS3(b, service.URL).mountPoint("mount point")
	count := func(what string, times int64, do func()) {
		requests, received, sent := service.Requests.Load(), service.Received.Load(), service.Sent.Load()
		do()
		fmt.Printf("%-28s %7.2f requests, %10d bytes up, %10d down\n", what, float64(service.Requests.Load()-requests)/float64(times),
			(service.Received.Load()-received)/times, (service.Sent.Load()-sent)/times)
	}
	run := func(what string, args ...string) { count(what, 1, func() { m.tfs(0, args...) }) }
	check(b, os.WriteFile(m.path("GiB"), make([]byte, 1<<30), 0o600))
	run("storing the source tree", "put", "STORE", filepath.Join(strings.TrimSpace(goCommand(b, ".", "env", "GOROOT")), "src"), "src")
	run("fetching it", "get", "STORE", "src", "out")
	run("storing a GiB", "put", "STORE", "GiB", "GiB")
	run("fetching it", "get", "STORE", "GiB", "/dev/null")
	run("ls", "ls", "STORE")
	run("mkdir", "mkdir", "STORE", "new")
	m.mount()
	file := must(os.OpenFile(filepath.Join(m.point, "GiB"), os.O_WRONLY, 0))
	const syncs = 1000
	count("4 KiB and Sync", syncs, func() {
		for i := range int64(syncs) {
			check(b, cmp.Or(errorOf(file.WriteAt(make([]byte, blockSize), i*blockSize)), file.Sync()))
		}
	})
	check(b, file.Close())
	count("the checkpoint after them", 1, m.unmount)
	fmt.Println(len(service.Sizes()), "objects hold", service.Bytes(), "bytes")
}
