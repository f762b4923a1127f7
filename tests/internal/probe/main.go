// Command probe is the app that tests run in a sandbox. Its first argument says what it does.
//
// Only tests run it, and no server trusts it. It may import any public package of TrustedFS.
package main

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"runtime"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/measure"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/sealed/secrets"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// pause tells the test that the probe is ready, and waits for a line.
func pause() {
	fmt.Println("ready")
	_, _ = bufio.NewReader(os.Stdin).ReadString('\n')
}

func mapFile(flag int) *client.Mapping {
	return must(must(must(client.Granted("/")).OpenFile(os.Args[2], flag, 0)).Map())
}

func main() {
	switch os.Args[1] {
	case "escape":
		escape(os.Args[2], must(strconv.Atoi(os.Args[3])), must(strconv.Atoi(os.Args[4])))
	case "use-directory":
		useDirectory(os.Args[2])
	case "exit":
		os.Exit(must(strconv.Atoi(os.Args[2])))
	case "echo":
		fmt.Printf("%q %q\n", os.Args[2:], os.Getenv("TFS_PASSFILE")+os.Getenv("GREETING"))
	case "shout":
		fmt.Print("\x1b]0;title\a\n[fs] forged\n", string(bytes.Repeat([]byte("noise\n"), 1<<20)))
	case "stubborn":
		signal.Ignore(syscall.SIGTERM)
		pause()
		time.Sleep(time.Hour)
	case "hog":
		hog()
	case "headless-hog":
		go hog()
		_, _, _ = syscall.Syscall(syscall.SYS_EXIT, 0, 0, 0)
	case "descriptors":
		highest := ipc.FD(0)
		for fd, err := highest.Dup(); err == nil; fd, err = highest.Dup() {
			highest = fd
		}
		fmt.Println(highest + 1)
	case "stat-twice":
		directory := must(client.Granted(os.Args[2]))
		must(directory.Stat("."))
		pause()
		_, err := directory.Stat(".")
		fmt.Println(err)
	case "overwrite":
		if err := must(client.Granted(os.Args[2])).WriteFile(os.Args[3], []byte(os.Args[4]), 0o644); err != nil {
			log.Fatal(err)
		}
	case "seal":
		var successor secrets.Program
		must(hex.Decode(successor[:], []byte(os.Args[3])))
		fmt.Printf("%x", must(must(secrets.Granted()).SealFor(successor, []byte(os.Args[2]))))
	case "unseal":
		secret, by, err := must(secrets.Granted()).Unseal(must(hex.DecodeString(os.Args[2])))
		fmt.Printf("%s %x", must(secret, err), by)
	case "overreach":
		sealed := must(ipc.Inherited(secrets.CapabilityName))
		for _, op := range []ipc.Op{sealedproto.OpUnseal, sealedproto.OpAdvance, sealedproto.OpVerify, keyproto.OpEdit, keyproto.OpQuote, keyproto.OpCarry} {
			fmt.Println(errors.Is(sealed.Call(op, nil, nil), ipc.ErrDenied))
		}
		_, err := sealed.Derive(ipc.Read, measure.SelectorPrefix+string(ipc.Marshal(&measure.Log{Events: measure.Events{{}}, ForTask: true})))
		fmt.Println(fmt.Sprint(err) == ipc.ErrNoParts.Error())
	case "write-and-leave":
		copy(mapFile(os.O_RDWR).Bytes()[5000:], "left behind")
	case "count":
		counter := (*uint64)(unsafe.Pointer(&mapFile(os.O_RDWR).Bytes()[0]))
		for range 300 {
			atomic.AddUint64(counter, 1)
			time.Sleep(50 * time.Microsecond)
		}
	case "copy-under-gc":
		copyUnderCollection(mapFile(os.O_RDONLY))
	}
}

// The first thread runs main, so that headless-hog can end that one.
func init() { runtime.LockOSThread() }

func hog() {
	for hoard := [][]byte{}; ; {
		hoard = append(hoard, bytes.Repeat([]byte{1}, 1<<20))
		time.Sleep(time.Millisecond)
		runtime.KeepAlive(hoard)
	}
}

// copyUnderCollection faults where Go cannot preempt it, while the collector waits for it.
func copyUnderCollection(mapping *client.Mapping) {
	copied := make([]byte, len(mapping.Bytes()))
	pause()
	go func() {
		for {
			runtime.GC()
		}
	}()
	fmt.Println("touching")
	fmt.Println(mapping.Access(func(data []byte) { copy(copied, data) }))
}
