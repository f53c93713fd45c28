// An NVRTC that hands the source to g++. What it calls a cubin is the path of the shared library.
#include <nvrtc.h>

#include <cstdlib>
#include <fstream>
#include <string>

struct Program {
  std::string source, library;
};

extern "C" {
const char* nvrtcGetErrorString(nvrtcResult) { return "g++ did not compile it"; }

nvrtcResult nvrtcCreateProgram(nvrtcProgram* program, const char* source, const char*, int, const char* const*,
                               const char* const*) {
  *program = new Program{source, ""};
  return NVRTC_SUCCESS;
}

nvrtcResult nvrtcCompileProgram(nvrtcProgram program, int, const char* const*) {
  const std::string home = std::getenv("CUDA_PATH");
  const std::string stem = home + "/kernel" + std::to_string(std::hash<std::string>{}(program->source));
  std::ofstream(stem + ".cpp") << "#include <device_code.h>\n" << program->source;
  program->library = stem + ".so";
  const std::string command = "cd '" + home + "' && g++ -w -shared -fPIC -Iinclude -Llib '" + stem + ".cpp' -o '" +
                              program->library + "' -lcuda";
  return std::system(command.c_str()) ? NVRTC_ERROR_COMPILATION : NVRTC_SUCCESS;
}

nvrtcResult nvrtcGetCUBINSize(nvrtcProgram program, size_t* bytes) {
  *bytes = program->library.size() + 1;
  return NVRTC_SUCCESS;
}

nvrtcResult nvrtcGetCUBIN(nvrtcProgram program, char* image) {
  strcpy(image, program->library.c_str());
  return NVRTC_SUCCESS;
}

nvrtcResult nvrtcDestroyProgram(nvrtcProgram* program) {
  delete *program;
  return NVRTC_SUCCESS;
}
}
