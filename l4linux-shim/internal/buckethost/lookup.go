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

// A Result may come from a later release than reads it, after an upgrade under a running mount. Fields can only be added.
type Result struct {
	Failure *Failure

	Endpoint   Endpoint // as it was configured, which is part of a store's name
	AmazonHost string   // to use in its place, if none was configured
	Region     string
	CABundle   string

	AccessKey, SecretKey, SessionToken string
	Expires                            time.Time // zero for never
	IsFromVariables                    bool      // and so cannot change

	Addresses []string
}

// A Failure is that of a look-up.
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

// lookUp gives the program neither the command's standard input nor its standard output.
func lookUp(program string, environment []string, subject Subject, argument string) (result Result) {
	ctx, cancel := context.WithTimeout(context.Background(), LookupTimeout+10*time.Second)
	defer cancel()
	command := exec.CommandContext(ctx, program, string(subject), argument)
	command.Env, command.Stderr, command.WaitDelay = environment, os.Stderr, time.Second
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	runtime.LockOSThread() // Linux sends that signal when the thread ends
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
