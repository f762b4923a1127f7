package main

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
)

// useDirectory prints the outcome of each use of an inherited directory, which must hold the files "file" and "spare".
func useDirectory(name string) {
	directory := int(must(ipc.InheritedFD(name)))
	open := func(file string, flags int) error { return errorOf(unix.Openat(directory, file, flags, 0o600)) }
	fmt.Println("list:", open(".", unix.O_RDONLY|unix.O_DIRECTORY))
	fmt.Println("read:", open("file", unix.O_RDONLY))
	fmt.Println("truncate:", open("file", unix.O_WRONLY|unix.O_TRUNC))
	fmt.Println("create:", open("new", unix.O_WRONLY|unix.O_CREAT))
	fmt.Println("mkdir:", unix.Mkdirat(directory, "directory", 0o700))
	fmt.Println("remove:", unix.Unlinkat(directory, "spare", 0))
}
