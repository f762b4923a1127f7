// Command tfs-s3-lookup finds an endpoint, credentials or addresses for the tfs command; see package buckethost.
//
// It is no task, and runs outside any sandbox. The user trusts it with the AWS profiles, but it gets no key of a volume. It
// may import awsprofile and buckethost, and is the only program that links AWS's library.
package main

import (
	"context"
	"encoding/json"
	"log"
	"net"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/awsprofile"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/buckethost"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("only the tfs command runs ", buckethost.Program)
	}
	if err := unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0); err != nil { // a core dump would hold keys
		log.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), buckethost.LookupTimeout)
	defer cancel()
	var result buckethost.Result
	switch subject, argument := buckethost.Subject(os.Args[1]), os.Args[2]; subject {
	case buckethost.OfAddresses:
		result = addressesOf(ctx, argument)
	case buckethost.OfEndpoint:
		enter(argument)
		result = awsprofile.Endpoint(ctx)
	case buckethost.OfCredentials:
		enter(argument)
		result = credentials(ctx)
	default:
		log.Fatalf("%s cannot look up %q", buckethost.Program, subject)
	}
	if err := json.NewEncoder(os.Stdout).Encode(result); err != nil {
		log.Fatal(err)
	}
}

// enter changes the working directory. If that directory is gone, relative paths must find nothing.
func enter(directory string) {
	if os.Chdir(directory) != nil {
		_ = os.Chdir("/")
	}
}

// credentials lets the profile prompt if the command has a terminal and is in its foreground. Otherwise the look-up gets a
// process group of its own, so that it can end all processes of a credential_process that takes too long.
func credentials(ctx context.Context) buckethost.Result {
	terminal := foregroundTerminal()
	hasGroup := terminal == nil && unix.Setpgid(0, 0) == nil
	if terminal != nil {
		os.Stdin = terminal // the library passes its standard input on to a credential_process
	}
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM)
	result := awsprofile.Credentials(ctx, terminal)
	isGivenUp := ctx.Err() != nil
	if stop(); isGivenUp && hasGroup {
		signal.Ignore(syscall.SIGTERM)
		_ = unix.Kill(0, unix.SIGTERM)
		_ = unix.Kill(0, unix.SIGCONT) // a process that has tried to read the terminal is stopped
	}
	return result
}

func foregroundTerminal() *os.File {
	terminal, err := os.OpenFile("/dev/tty", os.O_RDWR, 0)
	if err != nil {
		return nil
	}
	if group, err := unix.IoctlGetUint32(int(terminal.Fd()), unix.TIOCGPGRP); err != nil || int(group) != unix.Getpgrp() {
		_ = terminal.Close()
		return nil
	}
	return terminal
}

// addressesOf resolves a name. It puts an address of the other family second, since the host may have no route for the first.
func addressesOf(ctx context.Context, name string) (result buckethost.Result) {
	const maxAddresses = 16
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	found, err := net.DefaultResolver.LookupIPAddr(ctx, name)
	if err != nil {
		return buckethost.Result{Failure: &buckethost.Failure{Summary: err.Error()}}
	}
	if other := slices.IndexFunc(found, func(a net.IPAddr) bool { return (a.IP.To4() == nil) != (found[0].IP.To4() == nil) }); other > 1 {
		found[1], found[other] = found[other], found[1]
	}
	for _, address := range found[:min(len(found), maxAddresses)] {
		result.Addresses = append(result.Addresses, address.String())
	}
	return result
}
