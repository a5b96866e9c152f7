headfirst_program(hello SOURCES hello.cc LINK headfirst::client)
