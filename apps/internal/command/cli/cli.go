// Package cli is the tfs command. It runs unconfined, as the user: it reads the
// passphrase and the user's own files, and never sees a key.
package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const program = "tfs"

const summary = `TrustedFS keeps files secret, unaltered and current on storage that nobody trusts.

STORE is the untrusted directory, or s3://BUCKET/PREFIX. PATH is a path inside the volume, with or without a leading slash.

Exit codes: 0 done, durable and anchored; 1 other failure; 2 usage; 3 not authorised; 4 stored data was altered or is missing; 5 the store was rolled back, forked or swapped, or has no anchor here.`

type commands struct {
	globals

	Init    initCommand    `cmd:"" group:"Volumes" help:"Create a volume, and show its recovery key."`
	Status  statusCommand  `cmd:"" group:"Volumes" help:"Show a volume, its anchor and its tasks."`
	Check   checkCommand   `cmd:"" group:"Volumes" help:"Verify everything and name each damaged path, or repair the volume."`
	Compact compactCommand `cmd:"" group:"Volumes" help:"Free all the space that can be freed now, and finish an upgrade."`
	Adopt   adoptCommand   `cmd:"" group:"Volumes" help:"Join a volume on this machine, or accept its store as it is now, although its freshness is unproven."`

	Merge  mergeCommand  `cmd:"" group:"Machines" help:"Merge what other machines have written apart from this one."`
	Forget forgetCommand `cmd:"" group:"Machines" help:"Stop waiting for a machine that is lost."`

	Key    keyCommand    `cmd:"" group:"Keys" help:"Manage passphrases, and what the volume is sealed to."`
	Attest attestCommand `cmd:"" group:"Keys" help:"Prove to another machine which tasks serve a volume."`

	Snapshot snapshotCommand `cmd:"" group:"Snapshots" help:"Keep earlier states of a volume, and go back to them."`
	Diff     diffCommand     `cmd:"" group:"Snapshots" help:"List what has changed since a snapshot, or between two."`

	Backup backupCommand `cmd:"" group:"Backups" help:"Back volumes up to a disk, a bucket or a server, and restore them."`

	Share shareCommand `cmd:"" group:"Sharing" help:"Share files with other people, on storage that nobody trusts."`

	Mount   volumeMountCommand `cmd:"" group:"Mounts" help:"Mount a volume, so that ordinary programs can use it."`
	Unmount unmountCommand     `cmd:"" group:"Mounts" help:"Unmount a volume, and wait until all is durable and anchored."`
	Sync    syncCommand        `cmd:"" group:"Mounts" help:"Make a mounted volume's state durable and anchored now."`

	Put   putCommand   `cmd:"" group:"Files" help:"Copy a file or tree into a volume, like 'cp -aT'."`
	Get   getCommand   `cmd:"" group:"Files" help:"Copy a file or tree out of a volume, like 'cp -aT'."`
	Cat   catCommand   `cmd:"" group:"Files" help:"Write files to standard output."`
	Ls    lsCommand    `cmd:"" group:"Files" help:"List directories, dot files included."`
	Stat  statCommand  `cmd:"" group:"Files" help:"Describe files."`
	Mkdir mkdirCommand `cmd:"" group:"Files" help:"Create directories."`
	Rm    rmCommand    `cmd:"" group:"Files" help:"Remove files or trees."`
	Mv    mvCommand    `cmd:"" group:"Files" help:"Rename a file, or move files into a directory."`

	Run     runCommand     `cmd:"" group:"Tasks" help:"Run a program in a sandbox, with only the directories granted."`
	Secrets secretsCommand `cmd:"" group:"Tasks" help:"Carry an app's secrets over to its next build."`
	Boot    bootCommand    `cmd:"" group:"Tasks" help:"Run the system of tasks that a manifest describes."`

	Demo    demoCommand      `cmd:"" group:"Laboratory" help:"Show the whole system on a scratch volume."`
	Bench   benchCommand     `cmd:"" group:"Laboratory" help:"Measure calls, faults, opens, throughput and workloads, beside floors and peers."`
	Split   placementCommand `cmd:"" name:"placement" group:"Laboratory" help:"Split the trusted code in another way."`
	TCB     tcbCommand       `cmd:"" name:"tcb" group:"Laboratory" help:"Show which tasks an app must trust and why, and count their code."`
	Explore exploreCommand   `cmd:"" group:"Laboratory" help:"Build, measure and count every split, and name the safest within a budget."`
	Compare compareCommand   `cmd:"" group:"Laboratory" help:"Set two runs of 'tfs bench' or 'tfs tcb' side by side."`
	Trace   traceCommand     `cmd:"" group:"Laboratory" help:"Show live latency histograms of a running volume."`
	Doctor  doctorCommand    `cmd:"" group:"Laboratory" help:"Say what this host offers, and how to get what it lacks."`

	Manual   manualCommand   `cmd:"" hidden:"" help:"Print the man page."`
	Complete completeCommand `cmd:"" hidden:"" help:"Print what a shell can offer."`

	Version kong.VersionFlag `help:"Print the version."`
}

type globals struct {
	Passfile       string           `placeholder:"FILE" env:"TFS_PASSFILE" help:"Read the passphrase from the first line of FILE, or for - of standard input."`
	Passcommand    string           `placeholder:"CMD" env:"TFS_PASSCOMMAND" help:"Take the passphrase from the first line that this shell command prints."`
	RecoveryFile   string           `placeholder:"FILE" help:"Unlock with the recovery key, which may be anywhere in FILE."`
	NoPassphrase   bool             `help:"Ask for no passphrase: the TPM alone guards the volume."`
	TPM            string           `name:"tpm" placeholder:"PATH" env:"TFS_TPM" help:"The TPM: a device, an swtpm socket, or none. By default /dev/tpmrm0."`
	TPMOwnerFile   string           `name:"tpm-owner-file" placeholder:"FILE" env:"TFS_TPM_OWNER_FILE" help:"Read the password of the TPM's owner from the first line of FILE."`
	AnchorInterval time.Duration    `placeholder:"TIME" default:"1h" help:"How long the TPM's counter may lag behind a volume that stays open (${default})."`
	Cache          cacheSize        `placeholder:"SIZE" default:"64MiB" help:"Size of the fs server's cache (${default}); mapped pages take a quarter as much again."`
	ReadOnly       bool             `help:"Never write to the store."`
	AcceptStale    bool             `help:"Read a store whose freshness is unproven, and leave the anchor alone."`
	Line           line             `placeholder:"LINE" help:"With --accept-stale or 'tfs adopt', take this line of a store that has several."`
	JSON           bool             `name:"json" help:"Print results as JSON."`
	NoSandbox      bool             `help:"Run the tasks unconfined."`
	StoreTimeout   time.Duration    `placeholder:"TIME" default:"30s" help:"Restart a block server whose store is silent for this long, and let calls wait as long for a store that is away (${default})."`
	Kernel         string           `placeholder:"FILE" env:"TFS_KERNEL" help:"The VM's kernel, ROOT/boot/vmlinuz-VERSION. By default the one from 'make vm-kernel', or from /boot."`
	Shim           shim.Kind        `enum:",process,vm" default:"" placeholder:"process|vm" help:"Where the block server runs. A store that is made in a Linux VM is an image, and remembers that."`
	Placement      system.Placement `default:"split" offer:"split,fused,linked,nizza,minimal" placeholder:"NAME|FILE" help:"How components are spread over processes: split (the default), fused (the dataspace provider inside the fs server), linked (the file system inside the app), nizza (split without its short paths), minimal (only what an app needs), or a manifest such as 'tfs placement build' makes."`

	member       *member // nil unless the store is a share
	share        system.Share
	recoveryKeys [][]byte                // that --recovery-file holds
	inherited    *sealedproto.Credential // from the command that started this one in the background
	ready        *os.File                // on which that waits

	// These are set once the command has set out to open a store.
	location    string // without links
	writes      bool
	storeLock   pathLock
	replaceMark replaceMark
}

// Validate is called by the parser.
func (g *globals) Validate() error {
	if g.StoreTimeout <= 0 {
		return errors.New("--store-timeout must be more than zero")
	}
	if g.AnchorInterval < 0 {
		return errors.New("--anchor-interval must not be less than zero")
	}
	return g.findPlacement()
}

// A line is named by its last state.
type line sealedproto.State

func (l *line) UnmarshalText(written []byte) error {
	if state := (*sealedproto.State)(l); state.Set(string(written)) != nil || state.String() != string(written) || state.Sequence == 0 {
		return errors.New("write it as the message that lists the lines does")
	}
	return nil
}

type size uint64

func (s *size) UnmarshalText(written []byte) error {
	bytes, err := manifest.ParseSize(string(written))
	*s = size(bytes)
	return err
}

type cacheSize struct{ size }

func (s *cacheSize) UnmarshalText(written []byte) error {
	if err := s.size.UnmarshalText(written); err != nil || s.size < 64<<10 || s.size > 1<<40 {
		return cmp.Or(err, errors.New("the cache must hold between 64KiB and 1TiB"))
	}
	return nil
}

// absolute keeps a path's dots and its last slash, which only the volume can resolve.
func absolute(inVolume string) string { return "/" + strings.TrimLeft(inVolume, "/") }

func join(directory, name string) string {
	return strings.TrimRight(directory, "/") + "/" + path.Base(name)
}

// Main runs the command line and returns the exit code.
func Main() int {
	if strings.HasPrefix(path.Base(os.Args[0]), "mount.") {
		return runMountHelper()
	}
	if len(os.Args) == 1 {
		fmt.Fprintln(os.Stderr, "tfs: a command is needed\n  See 'tfs --help', or try 'tfs demo'.")
		return int(exit.Usage)
	}
	keepOutOfCoreDumps()
	var grammar commands
	parsed := exit.Parse(program, &grammar, kong.Description(summary), version(), kong.Bind(&grammar.globals),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, FlagsLast: true, WrapUpperBound: 110}))
	if err := grammar.inheritFromStarter(); err != nil {
		return int(exit.Report(program, err))
	}
	return int(grammar.report(parsed.Command(), parsed.Run()))
}
