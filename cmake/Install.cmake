# `cmake --install`, the CMake package, and the .deb that `scripts/package` makes.
include(CMakePackageConfigHelpers)
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/headfirst)
set(package_source ${PROJECT_SOURCE_DIR}/cmake/package)

install(TARGETS headfirst_client headfirst_core headfirst_proto headfirst_wire EXPORT headfirst)
install(DIRECTORY client/include/ core/include/ TYPE INCLUDE)
install(FILES proto/headfirst/v1/allocator.proto
        DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/headfirst/v1)
install(EXPORT headfirst NAMESPACE headfirst:: FILE Targets.cmake DESTINATION ${package_dir})
write_basic_package_version_file(headfirst-config-version.cmake COMPATIBILITY AnyNewerVersion)
configure_file(${package_source}/headfirst-config.cmake.in headfirst-config.cmake @ONLY)
install(FILES cmake/Conda.cmake cmake/Dependencies.cmake
              ${PROJECT_BINARY_DIR}/headfirst-config.cmake
              ${PROJECT_BINARY_DIR}/headfirst-config-version.cmake DESTINATION ${package_dir})

# It finds the prefix from its own place, so that the installation can be moved.
function(headfirst_install_pc name)
  cmake_path(RELATIVE_PATH CMAKE_INSTALL_PREFIX OUTPUT_VARIABLE prefix_from_pc
             BASE_DIRECTORY ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig)
  configure_file(${package_source}/${name}.pc.in ${name}.pc @ONLY)
  install(FILES ${PROJECT_BINARY_DIR}/${name}.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
endfunction()

if(HEADFIRST_BUILD_C)
  install(TARGETS headfirst_c EXPORT headfirst)
  install(DIRECTORY client/c/include/ TYPE INCLUDE)
  headfirst_install_pc(headfirst)
endif()
if(TARGET headfirst_fortran)
  install(TARGETS headfirst_fortran EXPORT headfirst)
  # A .mod file suits only the compiler that made it, so the source goes beside it.
  install(DIRECTORY client/fortran/ ${PROJECT_BINARY_DIR}/client/fortran/
          DESTINATION ${CMAKE_INSTALL_LIBDIR}/headfirst/fortran
          FILES_MATCHING REGEX "\\.(mod|[fF]90|inc)$" PATTERN CMakeFiles EXCLUDE)
  headfirst_install_pc(headfirst-fortran)
endif()
if(NOT HEADFIRST_BUILD_PROGRAMS)
  return()
endif()

install(TARGETS headfirst headfirstd)
install(FILES ${package_source}/headfirst.service DESTINATION lib/systemd/system)

set(CPACK_GENERATOR DEB)
set(CPACK_STRIP_FILES ON)
set(CPACK_PACKAGE_CONTACT "The headfirst project")
set(CPACK_PACKAGE_DESCRIPTION "The daemon, the command, and the libraries with their headers.")
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION admin)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_DEPENDS "init-system-helpers, passwd")
set(CPACK_DEBIAN_PACKAGE_RECOMMENDS "libabsl-dev, libnghttp2-dev, libprotobuf-dev, pkg-config")
set(CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA ${package_source}/postinst ${package_source}/prerm
                                       ${package_source}/postrm ${package_source}/triggers)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
include(CPack)
