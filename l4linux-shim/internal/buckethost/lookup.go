package buckethost

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"time"
)

// Program makes one look-up, and prints the [Result] as JSON.
const Program = "tfs-s3-lookup"

// A Subject is the first argument of [Program].
type Subject string

// The subjects. The second argument is the working directory, or for addresses the name.
const (
	OfEndpoint    Subject = "endpoint"
	OfCredentials Subject = "credentials" // with the endpoint, and all else that the profile says
	OfAddresses   Subject = "addresses"
)

// LookupTimeout leaves a person the time to answer a prompt.
const LookupTimeout = 2 * time.Minute

// A Result is the outcome of a look-up. After an upgrade under a running mount, an earlier release reads what a later release
// has written, so fields can only be added.
type Result struct {
	Failure *Failure

	Endpoint   Endpoint // as it was configured; it is part of a store's name
	AmazonHost string   // replaces Endpoint if none was configured
	Region     string
	CABundle   string

	AccessKey, SecretKey, SessionToken string
	Expires                            time.Time // zero for never
	IsFromVariables                    bool      // such credentials cannot change

	Addresses []string
}

// A Failure says why a look-up has failed.
type Failure struct {
	// Summary names the cause and the remedy. It quotes no file, program or service, so the task may see it.
	Summary string
	Detail  string // for the user alone
}

func (f *Failure) Error() string {
	if f.Detail == "" {
		return f.Summary
	}
	return f.Summary + "\n  " + f.Detail
}

// lookUp runs the program once. The program gets neither the command's standard input nor its standard output.
func lookUp(program string, environment []string, subject Subject, argument string) (result Result) {
	ctx, cancel := context.WithTimeout(context.Background(), LookupTimeout+10*time.Second)
	defer cancel()
	command := exec.CommandContext(ctx, program, string(subject), argument)
	command.Env, command.Stderr, command.WaitDelay = environment, os.Stderr, time.Second
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	runtime.LockOSThread() // Linux sends Pdeathsig when this thread ends
	defer runtime.UnlockOSThread()
	printed, err := command.Output()
	defer clear(printed)
	if err == nil {
		err = json.Unmarshal(printed, &result)
	}
	if err != nil {
		return Result{Failure: &Failure{Summary: fmt.Sprintf("%s has failed: %v", program, err)}}
	}
	return result
}
