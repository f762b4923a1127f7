//go:build minimal

package stage

// Begin does nothing, since a minimal task has no timers.
func Begin() Moment { return 0 }

// End does nothing.
func (Stage) End(Moment) Moment { return 0 }
