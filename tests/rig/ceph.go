package rig

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/tests/expect"
)

// The credentials of the tests' services.
const (
	AccessKey = "TESTACCESSKEY"
	SecretKey = "a-secret-that-only-the-block-server-may-see"
)

const cephConfig = `[global]
fsid = 5c1d7e1a-7f5b-4c0e-9d5e-0123456789ab
mon host = v2:127.0.0.1:%[2]d
public addr = 127.0.0.1
cluster addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
ms bind msgr1 = false
osd objectstore = memstore
memstore device bytes = 2147483648
osd pool default size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0
mon allow pool size one = true
mon data avail crit = 0
paxos propose interval = 0.02
paxos min wait = 0.01
run dir = %[1]s
crash dir = %[1]s
admin socket =
log file = %[1]s/$name.log
mon cluster log to file = false
mon data = %[1]s/mon
osd data = %[1]s/osd
rgw data = %[1]s
rgw frontends = beast endpoint=127.0.0.1:%[3]d
rgw thread pool size = 16
rgw enable gc threads = false
rgw enable lc threads = false
rgw run sync thread = false
rgw dynamic resharding = false
rgw gc max objs = 1
rgw lc max objs = 1
rgw reshard num logs = 1
rgw num control oids = 1
rgw override bucket index max shards = 1
rgw max concurrent requests = 64
`

// reservePort returns one on loopback that nothing else takes, and that a server which allows reuse can bind.
func reservePort(t testing.TB) int {
	fd := expect.Must(unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0))
	t.Cleanup(func() { _ = unix.Close(fd) })
	expect.Must(0, cmp.Or(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}})))
	return expect.Must(unix.Getsockname(fd)).(*unix.SockaddrInet4).Port
}

// StartCeph returns the URL of a real S3 gateway on loopback, which ends with the test.
func StartCeph(t testing.TB) string {
	for _, program := range []string{"monmaptool", "ceph-mon", "ceph-osd", "ceph", "radosgw", "radosgw-admin"} {
		_, err := exec.LookPath(program)
		Need(t, err == nil, program)
	}
	const fsid, osd = "5c1d7e1a-7f5b-4c0e-9d5e-0123456789ab", "5c1d7e1a-7f5b-4c0e-9d5e-00000000000d"
	home, monitor, gateway := t.TempDir(), reservePort(t), reservePort(t)
	expect.Must(0, cmp.Or(os.WriteFile(home+"/ceph.conf", fmt.Appendf(nil, cephConfig, home, monitor, gateway), 0o600), os.Mkdir(home+"/osd", 0o700)))
	command := func(line string) *exec.Cmd {
		words := strings.Fields(line)
		c := exec.Command(words[0], words[1:]...)
		c.Dir, c.Env = home, []string{"CEPH_CONF=" + home + "/ceph.conf", "PATH=/usr/bin:/bin"}
		c.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		return c
	}
	run := func(line string) {
		c := command(line)
		c.Stdin = strings.NewReader("")
		timer := time.AfterFunc(3*time.Minute, func() { _ = c.Process.Kill() })
		defer timer.Stop()
		if output, err := c.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", line, err, output)
		}
	}
	start := func(line string) {
		daemon := command(line)
		expect.Must(0, daemon.Start())
		t.Cleanup(func() { _, _ = daemon.Process.Kill(), daemon.Wait() })
	}
	run(fmt.Sprintf("monmaptool --create --addv a [v2:127.0.0.1:%d] --fsid %s monmap", monitor, fsid))
	run("ceph-mon --mkfs -i a --monmap monmap")
	start("ceph-mon -f -i a")
	run("ceph osd new " + osd)
	run("ceph-osd -i 0 --mkfs --osd-uuid " + osd)
	start("ceph-osd -f -i 0")
	run("radosgw-admin user create --uid test --display-name test --access-key " + AccessKey + " --secret-key " + SecretKey)
	start("radosgw -f")
	address := fmt.Sprint("127.0.0.1:", gateway)
	for deadline := time.Now().Add(3 * time.Minute); ; time.Sleep(50 * time.Millisecond) {
		connection, err := net.Dial("tcp", address)
		if err == nil {
			_ = connection.Close()
			return "http://" + address
		}
		if time.Now().After(deadline) {
			t.Fatal("radosgw does not listen: ", err)
		}
	}
}
