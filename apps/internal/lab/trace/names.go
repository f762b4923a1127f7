package trace

import (
	"fmt"
	"io/fs"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"github.com/trustedfs/trustedfs"
	"github.com/trustedfs/trustedfs/apps/internal/lab/spans"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// mountName stands where a component's name does, for the requests that Linux sends to a mount.
const mountName = "mount"

var protocolFiles = map[string]string{
	"fs": "servers/fs/fsproto/*.go", "block": "servers/fs/blockproto/*.go", "dataspace": "servers/dataspace/dsproto/*.go",
	"sealed": "servers/sealed/*proto/*.go", "rm": "rm/internal/protocol/*.go",
}

// callNames has those of each component's calls, by their numbers with their rights. They are read from the protocols.
var callNames = sync.OnceValue(func() map[string]map[uint16]string {
	declaration, hump := regexp.MustCompile(`(?m)^(?:\t|const )Op(\w+) += (\d+)([^/\n]*)`), regexp.MustCompile(`\B[A-Z]`)
	all := map[string]map[uint16]string{}
	for component, pattern := range protocolFiles {
		all[component] = map[uint16]string{}
		files, _ := fs.Glob(trustedfs.Source, pattern) // the pattern is valid
		for _, file := range files {
			source, _ := trustedfs.Source.ReadFile(file) // it is embedded
			for _, found := range declaration.FindAllStringSubmatch(string(source), -1) {
				number, _ := strconv.ParseUint(found[2], 10, 8) // it is digits
				for right, bit := range map[string]ipc.Op{"NeedsRead": ipc.NeedsRead, "NeedsWrite": ipc.NeedsWrite, "NeedsManage": ipc.NeedsManage} {
					if strings.Contains(found[3], right) {
						number |= uint64(bit)
					}
				}
				if all[component][uint16(number)] == "" {
					all[component][uint16(number)] = strings.ToLower(hump.ReplaceAllString(found[1], "-$0"))
				}
			}
		}
	}
	return all
})

// requestNames are by FUSE's opcodes.
var requestNames = strings.Fields(`- lookup forget getattr setattr readlink symlink - mknod mkdir unlink rmdir rename link open read write statfs
	release - fsync setxattr getxattr listxattr removexattr flush init opendir readdir releasedir fsyncdir getlk setlk setlkw access create
	interrupt bmap destroy ioctl poll notify-reply batch-forget fallocate readdirplus rename2 lseek copy-file-range - - syncfs tmpfile statx copy-file-range-64`)

// nameOf returns who has done an event's work, and what that was.
func nameOf(e *stage.Event) (component, operation string) {
	component = spans.Where(e)
	switch {
	case e.Kind == stage.Requested && int(e.Code) < len(requestNames):
		return mountName, requestNames[e.Code]
	case e.Kind == stage.Requested:
		return mountName, fmt.Sprint("request ", e.Code)
	case e.Kind == stage.Timed && e.Code < uint16(stage.Count):
		return component, stage.Stage(e.Code).String()
	case e.Kind == stage.Served && e.Code&0xff == 0:
		return component, "capability" // deriving, revoking, or opening a mailbox
	case e.Kind == stage.Served && callNames()[component][e.Code] != "":
		return component, callNames()[component][e.Code]
	}
	return component, fmt.Sprint("call ", e.Code&0xff)
}
