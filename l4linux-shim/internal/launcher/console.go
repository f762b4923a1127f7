package launcher

import "io"

const maxConsoleLine = 4096

// A console passes on the guest's output in whole lines. A serial port delivers a few bytes
// at a time, and the supervisor would log each piece as a line of its own.
type console struct {
	out  io.Writer
	line []byte
}

func (c *console) Write(data []byte) (int, error) {
	for _, b := range data {
		if b != '\r' && b != '\n' {
			c.line = append(c.line, b)
		}
		if b == '\n' || len(c.line) == maxConsoleLine {
			c.flush()
		}
	}
	return len(data), nil
}

func (c *console) flush() {
	if len(c.line) > 0 {
		_, _ = c.out.Write(append(c.line, '\n')) // a log that fails must not stop the guest
		c.line = c.line[:0]
	}
}
