package cli

import "github.com/trustedfs/trustedfs/apps/internal/command/manual"

const summary = "TrustedFS keeps files secret, unaltered and current on storage that nobody trusts."

var help = manual.Help{
	Examples: examples,
	Terms: `A volume is an encrypted tree of files. Its store is the untrusted directory, or s3://BUCKET/PREFIX, that holds the ciphertext. Its anchor is this machine's record of the newest state, by which tfs notices an older copy of the store. A task is one of the sandboxed processes that serve a volume.

In messages, STORE stands for the store, and PATH for a path inside the volume, with or without a leading slash.`,
	ExitCodes: `
0  The command succeeded, and its changes are durable and anchored.
1  The command failed for a reason that has no code of its own.
2  The command line has a mistake.
3  The passphrase, key or grant does not allow the operation.
4  Stored data was altered or is missing.
5  The store was rolled back, forked or swapped, or has no anchor here.`,
}

// examples has an entry for every command. A test parses each of these command lines.
var examples = map[string]string{
	"tfs": `
tfs init ~/Sync/vault                        # create a volume
mkdir ~/vault
tfs mount ~/Sync/vault ~/vault               # use its files in ~/vault
tfs unmount ~/vault                          # save and lock the volume
tfs status ~/Sync/vault                      # show the volume's health
tfs check ~/Sync/vault                       # verify every file
tfs snapshot create ~/Sync/vault monday      # keep the present state
tfs backup push ~/Sync/vault /media/usb      # back the volume up`,
	"tfs init": `
tfs init ~/Sync/vault
# Create the volume in a bucket, and write the recovery key to a file.
tfs init s3://bucket/vault --recovery-out ~/vault.key
# Let the TPM guard the key and the anchor.
tfs init ~/Sync/vault --anchor tpm`,
	"tfs status": `tfs status ~/Sync/vault`,
	"tfs check": `
tfs check ~/Sync/vault
# Repair the volume, and take damaged files from a backup.
tfs check ~/Sync/vault --repair --from /media/usb/backups`,
	"tfs compact": `tfs compact ~/Sync/vault`,
	"tfs adopt": `
# Start to use the volume on a second machine.
tfs adopt ~/Sync/vault
# Do the same for a volume that is sealed to the first machine's TPM.
tfs adopt ~/Sync/vault --recovery-file ~/vault.key`,
	"tfs merge":  `tfs merge ~/Sync/vault`,
	"tfs forget": `tfs forget ~/Sync/vault 5c1e09b7`,
	"tfs key": `
tfs key list ~/Sync/vault
tfs key passwd ~/Sync/vault`,
	"tfs key list": `tfs key list ~/Sync/vault`,
	"tfs key add": `
tfs key add ~/Sync/vault
# Set a new passphrase after you have forgotten the old one.
tfs key add ~/Sync/vault --recovery-file ~/vault.key`,
	"tfs key remove": `
# Remove the slot whose passphrase you type.
tfs key remove ~/Sync/vault`,
	"tfs key passwd": `tfs key passwd ~/Sync/vault`,
	"tfs key reseal": `
# Move a volume to the TPM.
tfs key reseal ~/Sync/vault --anchor tpm
# Prepare for an update to the release in the directory new.
new/bin/tfs attest expect > new.json
tfs key reseal ~/Sync/vault --expect new.json
# Reseal after an update that you did not prepare for.
tfs key reseal ~/Sync/vault --recovery-file ~/vault.key`,
	"tfs attest": `
# Run these on the machine that serves the volume.
tfs attest key > machine.pem
tfs attest quote ~/Sync/vault --nonce 9f3c51d2a07be648 > quote.json
# Run this on the verifier, which has chosen the nonce.
tfs attest verify quote.json --key machine.pem --nonce 9f3c51d2a07be648`,
	"tfs attest key":    `tfs attest key > machine.pem`,
	"tfs attest expect": `tfs attest expect > expected.json`,
	"tfs attest quote":  `tfs attest quote ~/Sync/vault --nonce 9f3c51d2a07be648 > quote.json`,
	"tfs attest verify": `tfs attest verify quote.json --key machine.pem --nonce 9f3c51d2a07be648`,
	"tfs snapshot": `
tfs snapshot create ~/Sync/vault monday
tfs snapshot restore ~/Sync/vault monday --path /docs/report.pdf`,
	"tfs snapshot create": `
tfs snapshot create ~/Sync/vault monday
# Take a snapshot that is named after the time, and remove older ones.
tfs snapshot create ~/Sync/vault --keep hourly=24,daily=30`,
	"tfs snapshot list": `tfs snapshot list ~/Sync/vault`,
	"tfs snapshot rm":   `tfs snapshot rm ~/Sync/vault monday tuesday`,
	"tfs snapshot restore": `
# Restore one file.
tfs snapshot restore ~/Sync/vault monday --path /docs/report.pdf
# Restore the whole volume.
tfs snapshot restore ~/Sync/vault monday`,
	"tfs diff": `
tfs diff ~/Sync/vault monday
tfs diff ~/Sync/vault monday tuesday`,
	"tfs backup": `
tfs backup push ~/Sync/vault /media/usb/backups
tfs backup restore ~/Sync/vault /media/usb/backups --path /docs`,
	"tfs backup serve": `tfs backup serve /srv/backups --listen backup.example.org:7420`,
	"tfs backup id":    `tfs backup id ~/Sync/vault > vault.id`,
	"tfs backup allow": `
# The file vault.id holds the output of 'tfs backup id'.
tfs backup allow /srv/backups "$(cat vault.id)" --quota 100GiB`,
	"tfs backup push": `
tfs backup push ~/Sync/vault /media/usb/backups
tfs backup push ~/Sync/vault s3://bucket/backups`,
	"tfs backup list":  `tfs backup list ~/Sync/vault /media/usb/backups`,
	"tfs backup check": `tfs backup check ~/Sync/vault /media/usb/backups`,
	"tfs backup mount": `tfs backup mount ~/Sync/vault /media/usb/backups ~/old --checkpoint 3`,
	"tfs backup prune": `tfs backup prune ~/Sync/vault /media/usb/backups --keep-daily 7 --keep 3`,
	"tfs backup restore": `
# Restore one directory beside its present version.
tfs backup restore ~/Sync/vault /media/usb/backups --path /docs --to /old
# Restore a volume whose store is lost.
tfs backup restore ~/Sync/vault /media/usb/backups --recovery-file vault.key`,
	"tfs share": `
# TFS_IDENTITY takes the place of --identity.
export TFS_IDENTITY=~/.ssh/id_ed25519
tfs share init /nfs/team
tfs share put /nfs/team ~/plans /plans
tfs share grant /nfs/team /plans reader.pub --read`,
	"tfs share init":   `tfs share init /nfs/team --identity ~/.ssh/id_ed25519`,
	"tfs share status": `tfs share status /nfs/team --identity ~/.ssh/id_ed25519`,
	"tfs share grant": `
tfs share grant /nfs/team /plans reader.pub --read \
    --identity ~/.ssh/id_ed25519`,
	"tfs share revoke":  `tfs share revoke /nfs/team /plans reader.pub --identity ~/.ssh/id_ed25519`,
	"tfs share refresh": `tfs share refresh /nfs/team --identity ~/.ssh/id_ed25519`,
	"tfs share check":   `tfs share check /nfs/team --identity ~/.ssh/id_ed25519`,
	"tfs share adopt":   `tfs share adopt /nfs/team --identity ~/.ssh/id_ed25519`,
	"tfs share put":     `tfs share put /nfs/team ~/plans /plans --identity ~/.ssh/id_ed25519`,
	"tfs share get":     `tfs share get /nfs/team /plans ~/plans --identity ~/.ssh/id_ed25519`,
	"tfs share cat":     `tfs share cat /nfs/team /plans/summary --identity ~/.ssh/id_ed25519`,
	"tfs share ls":      `tfs share ls /nfs/team -R --owner owner.pub --identity ~/.ssh/id_ed25519`,
	"tfs share stat":    `tfs share stat /nfs/team /plans/summary --identity ~/.ssh/id_ed25519`,
	"tfs share mkdir":   `tfs share mkdir /nfs/team /plans/drafts --identity ~/.ssh/id_ed25519`,
	"tfs share rm":      `tfs share rm /nfs/team -r /plans/drafts --identity ~/.ssh/id_ed25519`,
	"tfs share mv":      `tfs share mv /nfs/team /plans /archive --identity ~/.ssh/id_ed25519`,
	"tfs share mount": `
tfs share mount /nfs/team ~/team --identity ~/.ssh/id_ed25519
tfs unmount ~/team`,
	"tfs mount": `
tfs mount ~/Sync/vault ~/vault
# Unmount automatically after 15 minutes without use.
tfs mount ~/Sync/vault ~/vault --idle 15m
# Mount a snapshot, read-only.
tfs mount ~/Sync/vault ~/monday --at monday`,
	"tfs unmount": `tfs unmount ~/vault`,
	"tfs sync":    `tfs sync ~/Sync/vault`,
	"tfs put": `
tfs put ~/Sync/vault ~/docs /docs
# Make /docs a mirror of ~/docs, without temporary files.
tfs put ~/Sync/vault ~/docs /docs --delete --exclude '*.tmp'`,
	"tfs get": `
tfs get ~/Sync/vault /docs ~/docs
# Copy a file out of a snapshot.
tfs get ~/Sync/vault /docs/report.pdf old-report.pdf --at monday`,
	"tfs cat":   `tfs cat ~/Sync/vault /docs/notes.txt`,
	"tfs ls":    `tfs ls -l ~/Sync/vault /docs`,
	"tfs stat":  `tfs stat ~/Sync/vault /docs/notes.txt`,
	"tfs mkdir": `tfs mkdir -p ~/Sync/vault /docs/letters`,
	"tfs rm":    `tfs rm -r ~/Sync/vault /docs/drafts`,
	"tfs mv":    `tfs mv ~/Sync/vault /docs/draft.txt /docs/final.txt`,
	"tfs run": `
# Run a native app that can only read /notes.
tfs run ~/Sync/vault --grant /notes:ro -- tfs-search -i milk
# Run a shell that can change /project, and sees no other file of the volume.
tfs run ~/Sync/vault --posix --grant /project:rw -- bash`,
	"tfs secrets": `tfs secrets carry ~/Sync/vault ./app /notes/token`,
	"tfs secrets carry": `
CGO_ENABLED=0 go build -o app
tfs secrets carry ~/Sync/vault ./app /notes/token`,
	"tfs boot": `tfs boot search.toml --set store=$HOME/Sync/vault --set pattern=milk`,
	"tfs demo": `tfs demo`,
	"tfs bench": `
tfs bench fault open --quick
# Measure the default groups three times, and plot the results.
tfs bench --repeat 3 --report results.html`,
	"tfs placement": `tfs placement build rm+dataspace,fs+sealed --out mine`,
	"tfs placement build": `
tfs placement build rm+dataspace,fs+sealed --out mine
tfs bench fault --placement mine/placement.toml`,
	"tfs tcb": `
tfs tcb
# Draw the capability graph of another placement.
tfs tcb --placement fused --dot | dot -Tpng -o tcb.png`,
	"tfs explore": `tfs explore --quick --budget fault.random=40us --report splits.html`,
	"tfs compare": `
tfs bench fault --only split --repeat 6 --json > a.json
tfs bench fault --only split --repeat 6 --cache 1MiB --json > b.json
tfs compare a.json b.json`,
	"tfs trace": `
tfs trace ~/Sync/vault --stages --duration 10s
# Use eBPF, as root, on a volume that you mounted as an ordinary user.
sudo XDG_STATE_HOME=$HOME/.local/state tfs trace ~/Sync/vault`,
	"tfs doctor":   `tfs doctor`,
	"tfs manual":   `tfs manual | man -l -`,
	"tfs complete": `tfs complete -- snap`,
}
