@echo off
rem The Windows form of scripts/test. It runs only the tests that need no Linux.
setlocal
cd /d "%~dp0.."
call scripts\setup.cmd dev
if errorlevel 1 exit /b 1
.venv\Scripts\python.exe -X utf8 -m pytest --quiet tests\wire tests\ring tests\overlord tests\blobs %*
exit /b %errorlevel%
