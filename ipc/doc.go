// Package ipc gives tasks capabilities, calls and shared windows.
//
// A capability is one end of a Unix SOCK_SEQPACKET pair. The server at the other end keeps the [Object] and the
// [Rights] that it stands for, so a client has nothing to forge. A holder can call it ([Cap.Call]), derive a narrower
// one ([Cap.Derive]), pass one on in a message ([Cap.Release]) and revoke one with all that was derived from it
// ([Cap.Revoke]).
//
// Neither side trusts the other. Messages are bounded and decoded strictly, a server never waits for a client, and a
// client can bound its wait for a server. A peer's misbehaviour is an error and ends that one capability.
//
// Every task links this package, so everybody trusts it. It may import no other package of this module.
package ipc
