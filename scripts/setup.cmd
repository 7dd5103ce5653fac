@echo off
rem The Windows form of scripts/setup. PYTHON chooses the interpreter.
setlocal
cd /d "%~dp0.."
if exist .venv\Scripts\python.exe goto install

set "recent=import sys; sys.exit(sys.version_info < (3, 11))"
if not defined PYTHON (python -c "%recent%" >nul 2>nul && set "PYTHON=python")
if not defined PYTHON set "PYTHON=py"
"%PYTHON%" -c "%recent%" >nul 2>nul
if not errorlevel 1 goto make
echo Hive needs Python 3.11 or newer. Install it, or name it in PYTHON. 1>&2
exit /b 1

:make
"%PYTHON%" -m venv .venv
if errorlevel 1 exit /b 1

:install
set "wanted=."
if not "%~1"=="" set "wanted=.[%~1]"
set "stamp=.venv\installed%~1"
set "same=import filecmp, sys; sys.exit(not filecmp.cmp(*sys.argv[1:], shallow=False))"
.venv\Scripts\python.exe -c "%same%" pyproject.toml %stamp% 2>nul
if not errorlevel 1 exit /b 0
echo Installing Hive in .venv 1>&2
.venv\Scripts\python.exe -m pip install --quiet --disable-pip-version-check --editable "%wanted%"
if errorlevel 1 exit /b 1
copy /y pyproject.toml %stamp% >nul
exit /b 0
