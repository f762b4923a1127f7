//go:build !minimal

package core

// Punch makes a hole of the blocks of an open file from first up to end. It may
// stop short, and returns where.
func (v *Volume) Punch(file Place, first, end uint64) (reached uint64, err error) {
	err = v.updateAs(freeing, 0, func(t *tx) error {
		_, err := t.do(operation{kind: opPunch, at: file, size: first, end: end})
		reached = t.op.end
		return err
	})
	return reached, err
}

func (t *tx) punch(op *operation) error {
	in, err := t.regularFile(op.at.Base)
	if err != nil {
		return err
	}
	t.modify(in)
	for leaf, step := op.size, 0; leaf < min(op.end, blocksIn(in.Size)) && err == nil; step++ {
		if step == extentSteps && !t.v.replaying { // a replay must get exactly as far
			op.end = leaf
			break
		}
		leaf, err = t.punchLeaf(in, leaf)
		err = t.tolerate(err)
	}
	return err
}
