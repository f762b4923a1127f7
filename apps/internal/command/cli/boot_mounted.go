package cli

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/mount"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/boot"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/kernel/manifest"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/keyproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// This file lets 'tfs boot' share its volume with other commands.

// storeOf returns the directory of a manifest's block server, if it has one.
func storeOf(tasks []manifest.Task) string {
	for _, task := range tasks {
		if i := slices.IndexFunc(task.Directories, func(d control.Directory) bool { return d.Name == "store" }); i >= 0 && !slices.Contains(task.Args, "--objects") {
			return task.Directories[i].Host
		}
	}
	return ""
}

// describeBooted returns the record for 'tfs status'. It leaves a field empty if the system lacks the service that
// knows it.
func describeBooted(booted *boot.System, store string, host system.Host, timers, events ipc.FD) running.System {
	ask := func(service string, op ipc.Op, reply ipc.Message) {
		if server, err := booted.Grant(service, "", ipc.Manage); err == nil {
			defer server.Close()
			_ = server.CallWithin(system.DefaultStoreTimeout, op, nil, reply)
		}
	}
	var info fsproto.VolumeInfo
	var keys keyproto.Description
	ask("fs", fsproto.OpVolume, &info)
	ask(system.SealedTask, keyproto.OpDescribe, &keys)
	tasks, _ := describeTasks(booted) // after a failure here, waiting for the tasks fails too
	return running.System{
		Store: []byte(resolve(store)), Location: []byte(lexical(store)), Volume: info.ID, Command: os.Getpid(), Supervisor: booted.PID(), Tasks: tasks,
		Timers: int(timers), Events: int(events), NoSandbox: host.NoSandbox, OnTPM: keys.Counter != 0, CounterIndex: keys.Index, Health: healthOf(fsproto.Health{}),
	}
}

func isMountsService(service string) bool {
	return slices.Contains([]string{"blocks", system.SealedTask, "dataspace", "rm", "fs"}, service)
}

// joinMount connects to the mount of the tasks' store, and returns the tasks that the mount does not run already. If
// the store is not mounted, it returns no session and all the tasks.
func joinMount(host system.Host, tasks []manifest.Task, credential func() (sealedproto.Credential, error)) (*session, []manifest.Task, error) {
	store := storeOf(tasks)
	mounts := mount.ListOf(host.State, resolve(store))
	if store == "" || !mounts.HaveHost() {
		return nil, tasks, nil
	}
	options := system.Options{Host: host, Store: store, Mode: modeOf(tasks)}
	guests, err := guestsAmong(tasks, options.Mode)
	if err == nil {
		options.Credential, err = credential()
	}
	if err != nil {
		return nil, nil, err
	}
	invitation, err := mounts.RequestInvitation(options)
	if invitation == nil {
		return nil, tasks, err
	}
	fmt.Fprintln(os.Stderr, "tfs: the volume is mounted, so the mount's servers take the place of the manifest's")
	s := &session{options: options, resolved: resolve(store)}
	s.Volume, err = system.Join(invitation, host, options.Mode)
	return s, guests, err
}

// modeOf returns the mode in which the manifest's fs server opens the volume.
func modeOf(tasks []manifest.Task) sealedproto.Mode {
	mode := sealedproto.ModeWrite
	for _, task := range tasks {
		for i := 0; slices.Contains(task.Services(), "fs") && i < len(task.Args); i++ {
			if value, isMode := strings.CutPrefix(strings.TrimLeft(strings.Join(task.Args[i:min(i+2, len(task.Args))], "="), "-"), "mode="); isMode {
				value, _, _ = strings.Cut(value, "=")
				mode = sealedproto.Mode(value)
			}
		}
	}
	return mode
}

// guestsAmong returns the tasks that are to run beside the mount's servers. It renames them and their services, so that
// they cannot collide with another command's.
func guestsAmong(tasks []manifest.Task, mode sealedproto.Mode) (guests []manifest.Task, err error) {
	suffix, renamed := fmt.Sprint("-", os.Getpid()), map[string]bool{}
	for _, task := range tasks {
		services := task.Services()
		if len(services) > 0 && !slices.ContainsFunc(services, func(service string) bool { return !isMountsService(service) }) {
			continue
		}
		usesStore := func(g control.Grant) bool {
			return g.Service == "blocks" || g.Service == system.SealedTask && g.Rights.Has(ipc.Write)
		}
		if slices.ContainsFunc(services, isMountsService) || slices.ContainsFunc(task.Grants, usesStore) || len(task.Directories) > 0 && storeOf([]manifest.Task{task}) != "" {
			return nil, ipc.Explain(syscall.EBUSY, fmt.Sprintf("task %s needs the store for itself, but the volume is mounted; unmount it first", task.Name))
		}
		if task.Name, task.Grants = task.Name+suffix, slices.Clone(task.Grants); task.Provides != "" {
			renamed[task.Provides], task.Provides = true, task.Provides+suffix
		}
		for i, grant := range task.Grants {
			if renamed[grant.Service] {
				task.Grants[i].Service += suffix
			} else if grant.Service == "fs" && !mode.Writes() {
				task.Grants[i].Rights &^= ipc.Write
			}
		}
		guests = append(guests, task)
	}
	if len(guests) == 0 {
		return nil, ipc.Explain(syscall.EBUSY, "the volume is mounted, and the manifest has no task beside those that the mount runs")
	}
	return guests, nil
}
