package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestCredentialsAreRenewedUnderARunningSystem(t *testing.T) {
	if needFUSE(t); !rig.Isolate(t) {
		return
	}
	for name, test := range map[string]func(*cloud){
		"expiry": testKeysAreRenewedByTheClock, "rotation": testRotatedKeysAreReadAgain, "outage": testAnExpiredSignOnIsAnOutageThatHeals,
		"share": testASharesKeysAreRenewed, "backup": testABackupServersKeysAreRenewed,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newCloud(t))
		})
	}
}

const withRole = ownProfile + roleOf + "role\n" + fromBase + baseKeys

func testKeysAreRenewedByTheClock(c *cloud) {
	c.lifetime = 4 * time.Second
	m := c.under(withRole).mountPoint("mount point")
	m.mount()
	first := c.lastSignature()
	c.locked(func() { // the service would go on taking them, so only their stated end can be the reason
		c.lifetime = time.Hour
		for key := range c.keys {
			c.keys[key] = time.Now().Add(time.Hour)
		}
	})
	eventually(c.t, "new keys", func() bool {
		m.saveSynced("file")
		return c.lastSignature() != first
	})
	m.unmount()
}

func testRotatedKeysAreReadAgain(c *cloud) {
	rotate := func(key string) {
		c.admit(key)
		c.save("relative", ownProfile+keysOf(key))
	}
	rotate("first")
	m := c.under("", "AWS_SHARED_CREDENTIALS_FILE=relative").mountPoint("mount point")
	m.mount()
	rotate("second")
	eventually(c.t, "the new keys, while the old ones still work", func() bool {
		m.saveSynced("file")
		return c.lastSignature().key == "second"
	})
	c.locked(func() { clear(c.keys) })
	rotate("third")
	m.saveSynced("later")
	m.unmount()
	m.wantStored("later", "later")
}

func testAnExpiredSignOnIsAnOutageThatHeals(c *cloud) {
	c.logIn("monday", time.Hour)
	m := c.under(ownProfile + ssoProfile).mountPoint("mount point")
	m.mount()
	c.expireAll()
	m.saveSynced("refused")
	check(c.t, syscall.Kill(m.status().pid("block"), syscall.SIGKILL))
	c.expireAll()
	m.saveSynced("restarted")

	c.logIn("monday", -time.Hour)
	m.putBeforeOutage(c.s3, "acknowledged", "in the outage")
	c.expireAll()
	c.s3.Inject(c.checkKey)
	m.awaitHealth("waiting", "ExpiredToken, and the AWS profile 'default' has no valid SSO session; run 'aws sso login --profile default'")
	c.logIn("tuesday", time.Hour)
	m.awaitHealth("healthy", "")
	wantText(c.t, m.mountLog(), "the credentials for S3 cannot be renewed")
	m.unmount()
	m.wantStored("acknowledged", "in the outage")
	m.wantStored("restarted", "restarted")
}

// withProcess has the next commands use a credential_process.
func (c *cloud) withProcess() *fixture {
	c.mendProcess("first")
	return c.under(ownProfile + "credential_process = ./keys")
}

func (c *cloud) mendProcess(key string) {
	c.admit(key)
	c.save("keys", printing(key))
}

// breakProcess also ends the keys that the process has given.
func (c *cloud) breakProcess() (cause string) {
	c.save("keys", "#!/bin/sh\nexit 3")
	c.expireAll()
	return "credential_process that has failed (exit status 3)"
}

func testASharesKeysAreRenewed(c *cloud) {
	owner := newPerson(c.t, c.Store+"-share")
	owner.env = c.withProcess().env
	check(c.t, os.Symlink(c.path("keys"), owner.path("keys")))
	owner.share(0, "init")
	m := owner.mountPoint("mount point")
	run(c.t, 0, m.command("share", "mount", "STORE", m.point, "--identity=id"))
	file := m.startWriting("notes", []byte("an afternoon"))
	cause := c.breakProcess()
	_ = file.Close() // the share may be waiting already
	eventually(c.t, "the cause", func() bool { return syncFile(m.point) != nil && strings.Contains(m.mountLog(), cause) })
	c.mendProcess("second")
	eventually(c.t, "the commit", func() bool { return syncFile(m.point) == nil })
	m.unmount()
	owner.wantShown("an afternoon", "cat", "notes")
}

func testABackupServersKeysAreRenewed(c *cloud) {
	server := c.withProcess().serverAt(c.Store + "-backups")
	client := c.under(ownProfile+"credential_process = ./keys", "AWS_ACCESS_KEY_ID=client", "AWS_SECRET_ACCESS_KEY=secret")
	c.expireAll()
	c.admit("client")
	c.mendProcess("second")
	client.push(server.url)

	cause := c.breakProcess()
	c.admit("client")
	client.tfs(1, "backup", "push", "STORE", server.url)
	eventually(c.t, "the cause", func() bool { return strings.Contains(c.log(), cause) })
	c.mendProcess("third")
	eventually(c.t, "a backup", func() bool { return client.command("backup", "push", "STORE", server.url).Run() == nil })
}

func TestTheTaskOfABucketGetsOnlyTheCurrentCredentials(t *testing.T) {
	if needFUSE(t); !rig.Isolate(t) {
		return
	}
	c := newCloud(t)
	m := c.under(withRole).mountPoint("mount point")
	m.mount()
	c.expireAll()
	m.saveSynced("file")
	block := m.status().pid("block")
	_, current := copiesInMemory(t, block, []byte(c.lastSignature().key))
	_, source := copiesInMemory(t, block, []byte("the source's own secret"))
	if current == 0 || source > 0 {
		t.Errorf("it has %d copies of its key, and %d of the source's", current, source)
	}
	if mounts := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/mounts", block)))); strings.Count(mounts, "\n") != 1 {
		t.Error("it sees more than an empty root:\n", mounts)
	}
	m.unmount()
}

func TestOnlyOneProgramLinksAWSsLibrary(t *testing.T) {
	t.Parallel()
	listed := goCommand(t, rig.Checkout(), "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, "./apps/...", "./ipc/...", "./kernel/...", "./l4linux-shim/...", "./rm/...", "./servers/...")
	var linking []string
	for line := range strings.Lines(listed) {
		if strings.Contains(line, " github.com/aws/") {
			linking = append(linking, filepath.Base(strings.Fields(line)[0]))
		}
	}
	if slices.Sort(linking); !slices.Equal(linking, []string{"awsprofile", "tfs-s3-lookup"}) {
		t.Error("these link it: ", linking)
	}
}
