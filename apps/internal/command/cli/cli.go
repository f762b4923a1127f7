// Package cli is the tfs command: its grammar, its help, and the code of each command.
//
// It runs unconfined, with the user's rights, and the user must trust it with everything: it reads the passphrase, the
// recovery key and the user's own files, and starts the supervisor. The volume's keys stay in the tasks, except under
// the placement linked, where this process can hold the fs server. Only tfs links it. It may import any package of the
// project outside tests/.
package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const program = "tfs"

type commands struct {
	commonFlags

	Init    initCommand    `cmd:"" group:"Volumes" help:"Create a volume, and show its recovery key."`
	Status  statusCommand  `cmd:"" group:"Volumes" help:"Show a volume's health, its anchor and the tasks that serve it."`
	Check   checkCommand   `cmd:"" group:"Volumes" help:"Verify a volume and name each damaged path, or repair the volume."`
	Compact compactCommand `cmd:"" group:"Volumes" help:"Free a store's unused space now, and finish a format upgrade."`
	Adopt   adoptCommand   `cmd:"" group:"Volumes" help:"Accept a store as it is now: on a new machine, or after a deliberate rollback."`

	Merge  mergeCommand  `cmd:"" group:"Machines" help:"Merge the changes that other machines have made to a volume."`
	Forget forgetCommand `cmd:"" group:"Machines" help:"Stop keeping space for a machine that no longer uses a volume."`

	Key    keyCommand    `cmd:"" group:"Keys" help:"Manage a volume's passphrases, and seal its key to a TPM."`
	Attest attestCommand `cmd:"" group:"Keys" help:"Prove to another machine which tasks serve a volume."`

	Snapshot snapshotCommand `cmd:"" group:"Snapshots" help:"Keep earlier states of a volume, and go back to them."`
	Diff     diffCommand     `cmd:"" group:"Snapshots" help:"List what has changed since a snapshot, or between two snapshots."`

	Backup backupCommand `cmd:"" group:"Backups" help:"Back volumes up to a disk, a bucket or a server, and restore them."`

	Share shareCommand `cmd:"" group:"Sharing" help:"Share files with other people, on storage that nobody trusts."`

	Mount   volumeMountCommand `cmd:"" group:"Mounts" help:"Mount a volume, so that ordinary programs can use it."`
	Unmount unmountCommand     `cmd:"" group:"Mounts" help:"Unmount a volume, and wait until all changes are saved."`
	Sync    syncCommand        `cmd:"" group:"Mounts" help:"Save a mounted volume's changes and update its anchor now."`

	Put   putCommand   `cmd:"" group:"Files" help:"Copy a file or tree into a volume, like 'cp -aT'."`
	Get   getCommand   `cmd:"" group:"Files" help:"Copy a file or tree out of a volume, like 'cp -aT'."`
	Cat   catCommand   `cmd:"" group:"Files" help:"Write files to standard output."`
	Ls    lsCommand    `cmd:"" group:"Files" help:"List directories, dot files included."`
	Stat  statCommand  `cmd:"" group:"Files" help:"Show the attributes of files."`
	Mkdir mkdirCommand `cmd:"" group:"Files" help:"Create directories."`
	Rm    rmCommand    `cmd:"" group:"Files" help:"Remove files or trees."`
	Mv    mvCommand    `cmd:"" group:"Files" help:"Rename a file, or move files into a directory."`

	Run     runCommand     `cmd:"" group:"Tasks" help:"Run a program in a sandbox that holds only the directories you grant."`
	Secrets secretsCommand `cmd:"" group:"Tasks" help:"Carry an app's secrets over to its next build."`
	Boot    bootCommand    `cmd:"" group:"Tasks" help:"Run the system of tasks that a manifest describes."`

	Demo    demoCommand      `cmd:"" group:"Laboratory" help:"Demonstrate TrustedFS on a scratch volume."`
	Bench   benchCommand     `cmd:"" group:"Laboratory" help:"Measure latency and throughput, and compare them with baselines and other file systems."`
	Split   placementCommand `cmd:"" name:"placement" group:"Laboratory" help:"Divide the trusted components among processes in another way."`
	TCB     tcbCommand       `cmd:"" name:"tcb" group:"Laboratory" help:"Show which tasks an app must trust and why, and count their lines of code."`
	Explore exploreCommand   `cmd:"" group:"Laboratory" help:"Build and measure every split, and name the safest one within a latency budget."`
	Compare compareCommand   `cmd:"" group:"Laboratory" help:"Compare two runs of 'tfs bench' or 'tfs tcb'."`
	Trace   traceCommand     `cmd:"" group:"Laboratory" help:"Show live latency histograms of a running volume."`
	Doctor  doctorCommand    `cmd:"" group:"Laboratory" help:"Check what this machine supports, and say how to get what is missing."`

	Manual   manualCommand   `cmd:"" hidden:"" help:"Print the man page."`
	Complete completeCommand `cmd:"" hidden:"" help:"Print the completions of a command line, for a shell."`
}

type globals struct {
	Passfile       string           `placeholder:"FILE" env:"TFS_PASSFILE" help:"Read the passphrase from the first line of FILE. A dash means standard input."`
	Passcommand    string           `placeholder:"CMD" env:"TFS_PASSCOMMAND" help:"Take the passphrase from the first line that this shell command prints."`
	RecoveryFile   string           `placeholder:"FILE" help:"Unlock with the recovery key, which may be anywhere in FILE."`
	NoPassphrase   bool             `help:"Ask for no passphrase, because the TPM alone guards the volume."`
	TPM            string           `name:"tpm" placeholder:"PATH" env:"TFS_TPM" help:"Use this TPM: a device, an swtpm socket, or none. The default is /dev/tpmrm0."`
	TPMOwnerFile   string           `name:"tpm-owner-file" placeholder:"FILE" env:"TFS_TPM_OWNER_FILE" help:"Read the password of the TPM's owner from the first line of FILE."`
	AnchorInterval time.Duration    `placeholder:"TIME" default:"1h" help:"Let the TPM's counter lag this long behind a volume that stays open (default ${default})."`
	Cache          cacheSize        `placeholder:"SIZE" default:"64MiB" help:"Set the size of the fs server's cache (default ${default}). Mapped pages can take another quarter of this size."`
	ReadOnly       bool             `help:"Never write to the store."`
	AcceptStale    bool             `help:"Read a store that may be out of date, and leave the anchor unchanged."`
	Line           line             `placeholder:"LINE" help:"With --accept-stale or 'tfs adopt', choose this line of commits in a store that has forked."`
	JSON           bool             `name:"json" help:"Print results as JSON."`
	NoSandbox      bool             `help:"Run the tasks without their sandboxes."`
	StoreTimeout   time.Duration    `placeholder:"TIME" default:"30s" help:"Restart the block server if the store does not answer for this long (default ${default}). Calls wait equally long for a store that is unreachable."`
	Kernel         string           `placeholder:"FILE" env:"TFS_KERNEL" help:"Boot the VM with this kernel, given as ROOT/boot/vmlinuz-VERSION. The default is the kernel from 'make vm-kernel', or one from /boot."`
	Shim           shim.Kind        `enum:",process,vm" default:"" placeholder:"process|vm" help:"Run the block server as a process or in a Linux VM. A store that was created in a VM is a disk image, and always uses the VM."`
	Placement      system.Placement `default:"split" offer:"split,fused,linked,nizza,minimal" placeholder:"NAME|FILE" help:"Choose how the components are spread over processes: split (the default), fused (the dataspace provider inside the fs server), linked (the file system inside the app), nizza (split without its short paths), minimal (only what an app needs), or a manifest from 'tfs placement build'."`

	member       *member // nil unless the store is a share
	share        system.Share
	recoveryKeys [][]byte                // the keys in the file of --recovery-file
	inherited    *sealedproto.Credential // from the command that started this one in the background
	ready        *os.File                // the pipe on which the starting command waits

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

// A line is a branch of the volume's history, named by its last state.
type line sealedproto.State

func (l *line) UnmarshalText(written []byte) error {
	if state := (*sealedproto.State)(l); state.Set(string(written)) != nil || state.String() != string(written) || state.Sequence == 0 {
		return errors.New("write the line's name exactly as the message about the fork, or 'tfs status', shows it")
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

// absolute gives a path of the volume its leading slash. It keeps dots and a trailing slash, because only the volume
// can resolve them.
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
	g, parsed := parse()
	if err := g.inheritFromStarter(); err != nil {
		return int(exit.Report(program, err))
	}
	return int(g.report(parsed.Command(), parsed.Run()))
}
