package core

import "testing"

func TestANodeKeepsNoRoomForChildrenThatHaveLeft(t *testing.T) {
	node := &block{}
	node.Level = 1
	first, second := slot{node, 0}, slot{node, fanOut - 1}
	first.hold(&block{})
	second.hold(&block{})
	second.hold(&block{})
	if first.hold(nil); second.cached() == nil || second.cached().home != second {
		t.Fatal("a child was lost")
	}
	if second.hold(nil); node.children != nil {
		t.Error("the node still has room for children, which the cache does not count")
	}
}
