package posix

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/kernel/internal/posixinit/plan"
)

const (
	defaultSearch = "/usr/local/bin:/usr/bin:/bin:/usr/local/sbin:/usr/sbin:/sbin"
	home          = "/tmp"
)

// setEnvironment gives the program one user and one group, which are the caller's, and the variables that programs take
// for granted.
func setEnvironment(p *plan.Plan, search string, chosen []string) {
	uid, gid := os.Geteuid(), os.Getegid()
	user := cmp.Or(nameIn("/etc/passwd", uid), "user")
	p.Passwd = fmt.Sprintf("%s:x:%d:%d::%s:/bin/sh\n", user, uid, gid, home)
	p.Group = fmt.Sprintf("%s:x:%d:\n", cmp.Or(nameIn("/etc/group", gid), user), gid)

	var directories []string
	for _, directory := range filepath.SplitList(search + ":" + defaultSearch) {
		if directory = filepath.Clean(directory); isShown(p, directory) && !slices.Contains(directories, directory) {
			directories = append(directories, directory)
		}
	}
	all := append([]string{"PATH=" + strings.Join(directories, ":"), "HOME=" + home, "USER=" + user, "LOGNAME=" + user, "LANG=C.UTF-8", "PWD=" + p.Workdir}, chosen...)
	for i, variable := range all { // the last variable of each name wins
		name, _, _ := strings.Cut(variable, "=")
		if !slices.ContainsFunc(all[i+1:], func(later string) bool { return strings.HasPrefix(later, name+"=") }) {
			p.Env = append(p.Env, variable)
		}
	}
}

// nameIn reads the file itself, since package os/user would make its callers dynamic programs.
func nameIn(database string, id int) string {
	content, _ := os.ReadFile(database) // without the file, no ID has a name
	for line := range strings.Lines(string(content)) {
		if fields := strings.Split(line, ":"); len(fields) > 3 && fields[2] == strconv.Itoa(id) {
			return fields[0]
		}
	}
	return ""
}

func valueOf(variables []string, name string) string {
	for _, variable := range variables {
		if value, found := strings.CutPrefix(variable, name+"="); found {
			return value
		}
	}
	return ""
}

// mountedVolumes returns the host's mounts of volumes, through which a bind would lead past the grants.
func mountedVolumes() (points []string) {
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	mounts, _ := os.ReadFile("/proc/self/mounts") // no sandbox starts without /proc
	for line := range strings.Lines(string(mounts)) {
		if fields := strings.Split(line, " "); len(fields) > 2 && fields[2] == "fuse."+plan.Subtype {
			points = append(points, unescape.Replace(fields[1]))
		}
	}
	return points
}
