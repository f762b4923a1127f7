//go:build !linked

package app

import "os"

// Main runs a program's main function, and exits with the code that it returns.
func Main(run func() int) { Exit(run()) }

// Exit takes the place of [os.Exit] inside [Main], which would lose a linked program's changes.
func Exit(code int) { os.Exit(code) }
